"""Each fix as a JSON message to an MQTT broker, under the topic TOPIC/ID."""

import re
import threading
from collections.abc import Sequence
from typing import Any

import msgspec
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from ftm_engine.errors import FtmError
from ftm_engine.formats.text import read_text
from ftmd.messages import Fix
from ftmd.outputs.fanout import MAX_WAITING_FIXES
from ftmd.outputs.settings import MqttSettings

_PATIENCE_S = 1.0
_NOT_IN_A_LEVEL = re.compile(r"[/+#%\x00-\x1f\x7f-\x9f]")


class Mqtt:
    """It connects in the background, and again whenever the broker has gone."""

    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        tls = settings.tls or settings.ca_file is not None
        port = settings.port or (8883 if tls else 1883)
        self._broker = f"the broker at {settings.host}:{port}"
        self._trouble = f"{self._broker} cannot be reached, or its certificate is not trusted"
        self._connected = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        client.on_connect = self._on_connect
        client.on_disconnect = lambda *_: self._connected.clear()
        if settings.username is not None:
            file = settings.password_file
            password = read_text(file, 4096).rstrip("\n") if file else None
            client.username_pw_set(settings.username, password)
        if tls:
            client.tls_set(str(settings.ca_file) if settings.ca_file else None)
        client.max_queued_messages_set(MAX_WAITING_FIXES)
        client.reconnect_delay_set(1, 10)
        client.connect_async(settings.host, port, keepalive=15)
        client.loop_start()

    def write(self, fixes: Sequence[Fix]) -> None:
        self._connected.wait(_PATIENCE_S)
        settings = self._settings
        for fix in fixes:
            topic = f"{settings.topic.rstrip('/')}/{_level(fix.id)}"
            sent = self._client.publish(
                topic, msgspec.json.encode(fix), settings.qos, settings.retain
            )
        if not self._connected.is_set():
            raise FtmError(f"{self._trouble}. It is tried again.")
        if sent.rc != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise FtmError(f"{self._broker} does not keep up, so fixes are left out.")
        try:
            sent.wait_for_publish(_PATIENCE_S)
        except RuntimeError:
            raise FtmError(f"{self._broker} went away. It is tried again.") from None

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()

    def _on_connect(self, _client: Client, _data: Any, _flags: Any, reason: Any, _: Any) -> None:
        if reason.is_failure:
            self._trouble = f"{self._broker} refuses ({reason}); check username and password_file"
        else:
            self._trouble = f"{self._broker} went away"
            self._connected.set()


def _level(name: str) -> str:
    """A name as one level of a topic, with separators and wildcards percent-encoded."""
    return _NOT_IN_A_LEVEL.sub(lambda found: f"%{ord(found[0]):02X}", name)
