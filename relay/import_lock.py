"""Large libraries are imported on first use, often in a thread. Every such import holds this lock.

Two threads that enter one package at different modules can deadlock. Python then fails one of the imports,
and the package may stay half made until the process ends. An import can take seconds, so an event loop never
takes the lock.
"""

import threading

ONE_AT_A_TIME = threading.RLock()
