"""`method="paper"`: the shield's decision, made on the published algorithms' sets."""
