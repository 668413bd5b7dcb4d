"""The parameters and replies that HTTP, the WebSocket, the client and the command line share."""
