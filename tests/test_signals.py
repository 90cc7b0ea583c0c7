import subprocess
import sys

SERVER = """
import signal, threading
from geolayer_cli.signals import await_set, set_on_signals

stopping = threading.Event()
set_on_signals(stopping)
threading.Timer(0.2, lambda: signal.pthread_kill(threading.get_ident(), signal.SIGTERM)).start()
await_set(stopping)
"""


def test_a_signal_that_reaches_another_thread_still_stops_a_server():
    subprocess.run([sys.executable, "-c", SERVER], check=True, timeout=120)
