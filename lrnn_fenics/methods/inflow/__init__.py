"""Waves that come in through absorbing sides."""
