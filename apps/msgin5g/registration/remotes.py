"""The kinds of remote system in MSGin5G."""

PEER, SERVER = "msg-peer", "msg-server"
L3G, N3G, BG = "l3g", "n3g", "bg"
GATEWAYS = (L3G, N3G)  # Those that devices are bound to.
LABELS = {L3G: "legacy 3GPP gateway", N3G: "non-3GPP gateway", BG: "broadcast gateway"}
