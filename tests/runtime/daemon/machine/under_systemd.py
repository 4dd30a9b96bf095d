"""The life of the service, checked from inside the container that boot_systemd.sh makes."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

READINGS = Path("/var/lib/edgevs/readings.jsonl")
WATCHDOG_SECONDS = 15


def run(line):
    return subprocess.check_output(line.split(), text=True).strip()


def service(key):
    return run(f"systemctl show edgevs --value --property {key}")


def journal():
    return run("journalctl --unit edgevs --output cat")


def wait_for(what, condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline, f"it never happened: {what}"
        time.sleep(1)
    print(f"ok: {what}")


def wait_for_good_readings():
    since = time.time()

    def has_one():
        lines = READINGS.read_text().splitlines()[-30:-1]
        return any(reading["status"] == "ok" and reading["time"] > since for reading in map(json.loads, lines))

    wait_for("good readings", has_one)


def may_write(folder):
    as_the_service = f"nsenter --target {service('MainPID')} --mount --root --setuid 999 --setgid 999"
    return subprocess.run(f"{as_the_service} touch {folder}/probe".split(), check=False).returncode == 0


def check():
    run("systemctl start edgevs")  # returns once the daemon has said that it is ready
    first = service("MainPID")
    status = dict(line.split(":", 1) for line in Path(f"/proc/{first}/status").read_text().splitlines())
    assert status["Uid"].split() == ["999"] * 4 and {"20", "44", "108"} <= set(status["Groups"].split())
    assert b"CACHE_DIRECTORY=/var/cache/edgevs" in Path(f"/proc/{first}/environ").read_bytes()
    assert may_write("/var/cache/edgevs") and not may_write("/opt/edgevs/bundle")

    subprocess.Popen(["canplayer", "-l", "i", "-I", "/work/drive.log"])
    wait_for_good_readings()
    assert "can0 up" in run("/opt/edgevs/venv/bin/edgevs top")
    run("/opt/edgevs/venv/bin/edgevs sensor drop BatteryCurrent")
    run("/opt/edgevs/venv/bin/edgevs sensor add BatteryCurrent@2")
    run("systemctl reload edgevs")
    wait_for("the reload", lambda: "reloaded /opt/edgevs/bundle" in journal())
    time.sleep(WATCHDOG_SECONDS + 2)
    assert (service("MainPID"), service("NRestarts")) == (first, "0")

    os.kill(int(first), signal.SIGSTOP)
    wait_for("a restart by the watchdog", lambda: service("NRestarts") == "1" and service("SubState") == "running")
    wait_for("the saved state", lambda: "took up the saved state\n" in journal())
    assert "Watchdog timeout" in journal()
    wait_for_good_readings()

    run("systemctl stop edgevs")
    assert (service("Result"), service("ExecMainStatus")) == ("success", "0") and "Traceback" not in journal()
    assert len(list(READINGS.parent.glob("state-*.json"))) == 1
    print("all held")


if __name__ == "__main__":
    try:
        check()
    finally:
        print(journal())
