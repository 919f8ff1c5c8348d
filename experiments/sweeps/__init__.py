"""`zrls sweep`: many training runs, and the study that compares them."""
