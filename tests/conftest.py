import signal

# A background job ignores SIGINT, and under nohup SIGHUP. The tests of signals would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
if hasattr(signal, "SIGHUP"):
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
