"""Mainline Linux drivers, through nl80211."""
