"""One JSON message to one topic, at QoS 1. Only MQTT 5 says when the broker's rules have refused it."""

import json
import secrets
import time

from edge.hub.notify.channels import DeliveryError, Refused, read_secret, tls_context
from edge.hub.notify.message import Message
from edge.hub.notify_settings import MqttOut
from edge.link.transports.tls import why

try:
    from paho.mqtt.client import Client
    from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
    from paho.mqtt.reasoncodes import ReasonCode
except ImportError:
    raise DeliveryError("MQTT needs paho-mqtt: pip install 'pitwall-edge[office]'") from None

_NO_SUBSCRIBERS = 16
_REFUSED: dict[int, Refused] = {144: "address", 149: "message", 153: "message"}  # a bad topic, size or payload


def send(out: MqttOut, topic: str, message: Message, limit_s: float) -> str:
    replies: list[ReasonCode] = []
    client, end_s = _client(out, replies), time.monotonic() + limit_s
    client.connect_timeout = limit_s
    try:
        client.connect(out.broker.host, out.broker.port, keepalive=max(round(limit_s), 1))  # which bounds TLS too
        _await(client, replies, "the login", end_s)
        client.publish(topic, json.dumps(message.as_json()), qos=1)
        reply = _await(client, replies, "the message", end_s)
        client.disconnect()
    except (OSError, DeliveryError) as error:
        raise DeliveryError(f"{out.broker.endpoint}: {why(error)}", getattr(error, "refused", None)) from None
    finally:
        if connection := client.socket():
            connection.close()
    unheard = ", but nothing is subscribed to the topic" if reply.value == _NO_SUBSCRIBERS else ""
    return f"accepted by {out.broker.endpoint}{unheard}"


def _client(out: MqttOut, replies: list[ReasonCode]) -> Client:
    name, version = f"pitwall{secrets.token_hex(8)}", MQTTProtocolVersion.MQTTv5
    client = Client(CallbackAPIVersion.VERSION2, name, protocol=version, reconnect_on_failure=False)
    client.on_connect = lambda _client, _data, _flags, reply, _properties: replies.append(reply)
    client.on_publish = lambda _client, _data, _id, reply, _properties: replies.append(reply)
    if out.is_tls:
        client.tls_set_context(tls_context(out.ca_file))
    if out.broker.user:
        client.username_pw_set(out.broker.user, read_secret(out.password_file) or None)
    return client


def _await(client: Client, replies: list[ReasonCode], request: str, end_s: float) -> ReasonCode:
    while not replies:
        if time.monotonic() > end_s:
            raise DeliveryError("timed out")
        try:
            is_lost = client.loop(0.2)
        except Exception:  # paho lets many kinds out when it parses what is not MQTT
            raise DeliveryError("the other end does not speak MQTT 5") from None
        if is_lost and not replies:
            raise DeliveryError("the connection was lost")
    if (reply := replies.pop()).is_failure:
        raise DeliveryError(f"the broker refused {request}: {str(reply).lower()}", _REFUSED.get(reply.value))
    return reply
