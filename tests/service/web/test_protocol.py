"""HTTP's framing under the fast parser and under its fallback, and the choice between them."""

import http.client
import json
import socket
import sys
import time

import httpx
import numpy as np
import pytest
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from websockets.sync.client import connect

from harmophase_service.web import protocol
from harmophase_service.web.protocol_choice import parser_options
from harmophase_service.web.stream_session import StreamSession
from tests.servers import serving
from tests.signals import fringe, ramp

SAMPLES = fringe(ramp(0, 0.5), 40_001, 1.9).tobytes()
H2C = {"Connection": "Upgrade, HTTP2-Settings", "Upgrade": "h2c", "HTTP2-Settings": "AAMAAABk"}
KEY = {"X-API-Key": "k"}
POST = b"POST /v1/demodulate?psi_m=1.9&dtype=f8 HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n"
CHUNK = b"48\r\n" + SAMPLES[:72] + b"\r\n"


def move_the_module(patch):
    patch.setitem(sys.modules, HttpToolsProtocol.__module__, None)
    patch.delitem(sys.modules, protocol.__name__)


def rename_the_parser(patch):
    original = HttpToolsProtocol.__init__

    def initialise(self, *arguments, **keywords):
        original(self, *arguments, **keywords)
        self.renamed = vars(self).pop("parser")

    patch.setattr(HttpToolsProtocol, "__init__", initialise)


def parse_past_the_extension(patch):
    original = HttpToolsProtocol.data_received

    def receive(self, data):
        self.parser = getattr(self.parser, "_parser", self.parser)
        original(self, data)

    patch.setattr(HttpToolsProtocol, "data_received", receive)


def options_after(change):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("harmophase_service.web.protocol_choice._PATIENCE_SECONDS", 0.5)
        change(patch)
        return parser_options.__wrapped__()


def test_the_pinned_uvicorn_gets_the_fast_parser():
    assert parser_options() == {"http": protocol.HttpProtocol}


@pytest.mark.parametrize("change", [move_the_module, rename_the_parser, parse_past_the_extension])
def test_a_changed_uvicorn_gets_the_documented_parser(change, caplog):
    assert options_after(change)["http"] == "h11"
    assert "h11 is used" in caplog.text


@pytest.fixture(scope="module", params=["fast", "fallback"])
def port(request):
    options = options_after(move_the_module) if request.param == "fallback" else {}
    with serving(connection=options, api_key="k") as url:
        yield httpx.URL(url).port


def test_an_offer_of_http2_is_declined_and_the_body_kept(port):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    for body, count in ((SAMPLES[:72], 2), (SAMPLES, 10_000), (iter([SAMPLES[:5], SAMPLES[5:]]), 10_000)):
        connection.request("POST", "/v1/demodulate?psi_m=1.9&dtype=f8", body, H2C | KEY)
        assert json.load(connection.getresponse())["phase"] == pytest.approx([0.5] * count)
    connection.request("GET", "/healthz", headers=H2C)
    assert connection.getresponse().status == 200
    connection.close()


@pytest.mark.parametrize(
    ("start", "filling"),
    [
        (b"GET /healthz HTTP/1.1\r\nX-Long: ", b"a"),
        (b"GET /healthz HTTP/1.1\r\n", b"X-Many: a\r\n"),
        (POST + b"\r\n" + CHUNK + b"0\r\n", b"X-Many: a\r\n"),
        (POST + b"\r\n" + CHUNK + b"0\r\nX-Long: ", b"a"),
        (POST + b"X-API-Key: k\r\n\r\n" + CHUNK + b"0\r\n", b"X-Many: a\r\n"),
        (POST + b"X-API-Key: k\r\n\r\n" + CHUNK + b"1;extension=", b"a"),
    ],
    ids=["header", "headers", "trailers", "trailer", "trailers with the key", "chunk extension"],
)
def test_endless_framing_is_cut_off(port, start, filling):
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        connection.sendall(start)
        with pytest.raises(ConnectionError):  # noqa: PT012
            for _ in range(64):
                connection.sendall(filling * (2**20 // len(filling)))


def test_a_trailer_is_allowed_but_is_no_header(port):
    def status(head, trailer):
        with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
            connection.sendall(POST + head + b"\r\n" + CHUNK + b"0\r\n" + trailer + b"\r\n")
            return int(connection.recv(12).split()[1])

    assert status(b"X-API-Key: k\r\n", b"Digest: 1\r\n") == 200
    assert status(b"", b"X-API-Key: k\r\n") == 401


@pytest.mark.filterwarnings("ignore:.*(websockets|ws_handler)")
@pytest.mark.parametrize("options", [{}, {"ws": "websockets"}, {"http": "h11"}], ids=str)
def test_a_stream_goes_on_after_a_push_that_takes_long(options, monkeypatch):
    advance = StreamSession.advance
    monkeypatch.setattr(StreamSession, "advance", lambda self: time.sleep(0.1) or advance(self))
    with serving(connection=options) as url, connect(f"ws{url[4:]}/v1/stream") as stream:
        stream.send('{"psi_m": 1.9, "dtype": "f8"}')
        phases = []
        for frame in (SAMPLES[:800], SAMPLES[800:1600], SAMPLES[1600:2408], '{"end": true}'):
            stream.send(frame)
            phases += json.loads(stream.recv(10))["phase"]
    np.testing.assert_allclose(phases, [0.5] * 75)
