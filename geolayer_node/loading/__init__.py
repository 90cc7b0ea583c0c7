"""The homes' side of bulk loads and exports. geolayer/cluster/bulk/messages.py describes the steps."""
