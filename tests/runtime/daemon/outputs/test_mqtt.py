"""The MQTT output against a real mosquitto on loopback, with TLS and a password."""

import getpass
import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys

import paho.mqtt.client as paho
import pytest
from support import TORQUE, wait_for
from support.live import Process

import edgevs
from edgevs_runtime.daemon import config
from edgevs_runtime.daemon.outputs.mqtt import MqttOutput

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
USER, PASSWORD, TOPIC = "car7", "correct horse #1", "fleet/car7"


def make_certificate(folder, name):
    """One that is signed by itself, so it is also its own authority."""
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 -keyout {name}.key -out {name}.pem"
    subprocess.run(f"{request} {names}".split(), cwd=folder, check=True, capture_output=True)
    return str(folder / f"{name}.pem")


class Broker:
    """It keeps the sessions of its subscribers over a restart."""

    def __init__(self, folder):
        self.folder, self.process, self._subscribers = folder, None, []
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.certificate = make_certificate(folder, "broker")
        subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "passwords", USER, PASSWORD], check=True)
        (folder / "secret").write_text(f"{USER}\r\n{PASSWORD}\r\n", "utf-8-sig")
        (folder / "secret").chmod(0o600)

    def start(self, more=""):
        (self.folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\npersistence true\npassword_file passwords\n"
            f"listener {self.port} 127.0.0.1\ncertfile broker.pem\nkeyfile broker.key\n{more}\n"
        )
        self.process = subprocess.Popen([MOSQUITTO, "-c", "mosquitto.conf"], cwd=self.folder, stderr=subprocess.DEVNULL)
        wait_for(self._is_listening)

    def _is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def close(self):
        for subscriber in self._subscribers:
            subscriber.disconnect()
        if self.process:
            self.process.kill()
            self.process.wait()

    def settings(self, **changes):
        files = {"ca_file": self.certificate, "credentials": str(self.folder / "secret")}
        return {"host": "127.0.0.1", "port": self.port, "topic": TOPIC} | files | changes

    def subscribe(self, topic):
        """Gives a function that waits for the next message."""
        messages = queue.SimpleQueue()
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, f"office{len(self._subscribers)}", clean_session=False)
        client.tls_set(self.certificate)
        client.username_pw_set(USER, PASSWORD)
        client.reconnect_delay_set(1, 1)
        client.on_subscribe = lambda *_: messages.put(None)
        client.on_message = lambda _client, _data, message: messages.put((message.topic, message.payload.decode()))
        client.connect("127.0.0.1", self.port)
        client.subscribe(topic, 1)
        client.loop_start()
        self._subscribers.append(client)
        assert messages.get(timeout=30) is None
        return lambda: messages.get(timeout=60)


@pytest.fixture
def broker(tmp_path):
    if not MOSQUITTO:
        pytest.skip("mosquitto is not installed")
    broker = Broker(tmp_path)
    yield broker
    broker.close()


@pytest.fixture
def connect(broker):
    outputs = []

    def connect(**changes):
        outputs.append(MqttOutput(config.Mqtt(**broker.settings(**changes))))
        return outputs[-1]

    yield connect
    for output in outputs:
        output.close()


def readings(times, sensor=TORQUE):
    return [edgevs.Reading(float(time), sensor, 1.0, 0.0, 2.0, "ok") for time in times]


def test_the_newest_readings_wait_in_a_bounded_queue_while_the_broker_is_away(broker, connect, caplog):
    caplog.set_level("DEBUG")
    broker.start()
    receive, output = broker.subscribe(f"{TOPIC}/readings/#"), connect(queue=300)
    output.put(readings([0]))
    assert receive() == (f"{TOPIC}/readings/{TORQUE}", json.dumps(readings([0])[0].as_dict()))
    wait_for(lambda: not output._unconfirmed)
    broker.stop()
    wait_for(lambda: not output.is_working)
    for first in range(1, 1001, 10):
        output.put(readings(range(first, first + 10)))
    assert output.lost == 700
    broker.start()
    times = []
    while times[-1:] != [1000]:
        times.append(json.loads(receive()[1])["time"])
    assert [time for time in dict.fromkeys(times) if time] == list(range(701, 1001))  # the broker may repeat one
    assert broker.subscribe(f"{TOPIC}/status")() == (f"{TOPIC}/status", "online") and output.lost == 700
    assert [caplog.text.count(line) for line in ("is lost", "is full", "is back")] == [1, 1, 1]
    assert PASSWORD not in caplog.text


def test_a_broker_that_hangs_is_sent_only_so_much(broker, connect):
    broker.start()
    output = connect(queue=50)
    wait_for(lambda: output.is_working)
    broker.process.send_signal(signal.SIGSTOP)
    for first in (0, 50):
        output.put(readings(range(first, first + 50)))
        wait_for(lambda: not output._queue)
    output.put(readings(range(100, 400)))
    assert output.lost == 250
    broker.process.send_signal(signal.SIGCONT)
    wait_for(lambda: not output._queue and not output._unconfirmed)
    assert output.lost == 250


def test_a_name_stays_one_level_of_the_topic_and_a_clean_stop_says_offline(broker, connect):
    broker.start()
    receive, output = broker.subscribe(f"{TOPIC}/#"), connect()
    output.put([*readings([1], "Öl/T+#%"), edgevs.Event(1.0, TORQUE, "stuck", 0.0, 3.0)])
    assert [receive()[0].removeprefix(TOPIC) for _ in range(3)] == [
        "/status",
        "/readings/Öl%2FT%2B%23%25",
        f"/events/{TORQUE}",
    ]
    output.close()
    assert receive() == (f"{TOPIC}/status", "offline")


def test_a_daemon_that_is_killed_leaves_its_will_and_never_logs_its_password(broker, bundle, tmp_path):
    broker.start()
    status, sensors = broker.subscribe(f"{TOPIC}/status"), broker.subscribe(f"{TOPIC}/readings/#")
    keys = broker.settings(ca_file="broker.pem", credentials="secret")
    (tmp_path / "c.toml").write_text("[mqtt]\n" + "".join(f"{key} = {json.dumps(keys[key])}\n" for key in keys))
    daemon = Process("--config", tmp_path / "c.toml", "--bundle", bundle, "--interface", "virtual")
    try:
        assert status()[1] == "online"
        sent = json.loads(sensors()[1])
        wait_for(lambda: sent in daemon.readings and daemon.said("connected to the MQTT broker"))
    finally:
        daemon.process.kill()
        daemon.process.wait()
    assert status()[1] == "offline" and not daemon.said(PASSWORD)


def test_a_wrong_password_is_told_but_not_shown(broker, connect, tmp_path, caplog):
    broker.start()
    (tmp_path / "wrong").write_text(f"{USER}\nswordfish")
    output = connect(credentials=str(tmp_path / "wrong"))
    wait_for(lambda: "refuses the connection" in caplog.text)
    assert not output.is_working and "swordfish" not in caplog.text and "chmod o-r" in caplog.text


@pytest.mark.parametrize("changes", [{"ca_file": None}, {"host": "localhost"}], ids=["unknown", "for another name"])
def test_a_broker_whose_certificate_is_no_good_is_not_talked_to(broker, connect, caplog, changes):
    broker.start()
    output = connect(**changes)
    wait_for(lambda: "certificate verify failed" in caplog.text)
    assert not output.is_working


def test_a_broker_that_wants_the_vehicles_certificate(broker, connect, tmp_path, caplog):
    certificate = make_certificate(tmp_path, "vehicle")
    broker.start("require_certificate true\ncafile vehicle.pem")
    without = connect(client_id="other")
    wait_for(lambda: "keeps trying" in caplog.text)
    proven = connect(cert_file=certificate, key_file=str(tmp_path / "vehicle.key"))
    assert wait_for(lambda: proven.is_working) and not without.is_working


@pytest.mark.parametrize(
    ("keys", "content", "complaint"),
    [
        ('host = "mqtts://car:swordfish@127.0.0.1"', b"", "a name or an address alone"),
        ('host = "127.0.0.1"\npassword = "swordfish"', b"", "into a file"),
        ('host = "127.0.0.1"\ncredentials = "car:swordfish"', b"", "must be the path of a file"),
        ('host = "127.0.0.1"\ncredentials = "file"', b"car:swordfish", "not two lines"),
        ('host = "127.0.0.1"\ncredentials = "file"', b"car\nswordfish\xff", "not two lines of UTF-8"),
        ('host = "127.0.0.1"\nca_file = "file"', b"swordfish", "cannot use mqtt.ca_file"),
        ('host = "127.0.0.1"\ncert_file = "file"', b"swordfish", "cannot use mqtt.cert_file"),
        ('host = "127.0.0.1"\nca_file = "file"\ntls = false', b"", "tls is false"),
    ],
)
def test_mistakes_are_one_line_that_shows_no_secret(bundle, tmp_path, keys, content, complaint):
    (tmp_path / "file").write_bytes(content)
    (tmp_path / "c.toml").write_text(f'[mqtt]\ntopic = "t"\n{keys}')
    with pytest.raises(edgevs.EdgevsError, match=complaint) as raised:
        edgevs.run(tmp_path / "c.toml", bundle=bundle, interface="virtual", duration=0)
    assert "swordfish" not in str(raised.value)


def test_without_paho_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    with pytest.raises(edgevs.EdgevsError, match=r'pip install ".\[mqtt\]"'):
        MqttOutput(config.Mqtt("127.0.0.1", TOPIC))
