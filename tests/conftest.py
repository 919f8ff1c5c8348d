import signal

from hypothesis import HealthCheck, settings

# A shell starts a background job with SIGINT ignored. The programs that the tests start would
# inherit that, and could not be interrupted. A handler is not inherited, so they get the default.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
