"""The promise holds on random specs. `campaign.py` tries thousands of them."""

from statistics import median

from tests.promise import specs, trial

SEEDS = range(24)


def test_the_promise_holds_where_the_same_policies_break_limits_without_the_shield():
    """`python -m tests.promise.campaign --show SEED` prints a spec that fails."""
    outcomes = {seed: trial.run(specs.draw(seed), seed) for seed in SEEDS}
    assert {seed: each.faults for seed, each in outcomes.items() if each.faults} == {}
    proven = [each for each in outcomes.values() if each.proven]
    assert len(proven) >= 0.6 * len(SEEDS)
    assert sum(each.violates_unshielded for each in proven) >= 0.9 * len(proven)
    assert all(each.home_starts for each in proven)
    assert median(each.reach for each in proven) > 0.9


def test_these_seeds_draw_every_key():
    drawn = {feature for seed in SEEDS for feature in specs.draw(seed).features}
    assert drawn >= {feature.__name__ for feature in specs.FEATURES}


def test_the_promise_holds_with_rates_parameters_and_hidden_states():
    outcomes = [
        trial.run(specs.draw(seed), seed) for seed in range(specs.EQUATIONS, specs.EQUATIONS + 6)
    ]
    assert [each.faults for each in outcomes] == [{}] * 6
    proven = [each for each in outcomes if each.proven and each.violates_unshielded]
    assert {"hidden", "parameters"} <= {feature for each in proven for feature in each.features}
