"""A typed client of the service: NumPy arrays in and out, binary on the wire, refusals as exceptions."""

from harmophase_service.client.calls import Client
from harmophase_service.client.connection import ServiceError, ServiceUnavailable
from harmophase_service.client.stream import RemoteStream

__all__ = ["Client", "RemoteStream", "ServiceError", "ServiceUnavailable"]
