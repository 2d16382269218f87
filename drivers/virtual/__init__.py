"""Boards that exist only in software, and speak the iiod protocol to real libiio clients on loopback."""
