"""Okabe and Ito's colours, which colour-blind readers tell apart. Shapes differ by verdict too."""

from rotavg_ros.display.scene import ACCEPTED, PENDING, REJECTED

ODOMETRY, TRUTH, UNCERTAINTY = "#999999", "#F0E442", "#666666"
DRIVES = "#0072B2", "#000000", "#332288", "#56B4E9", "#882255"  # in turn; a number marks each start
EDGES = {ACCEPTED: "#009E73", REJECTED: "#D55E00", PENDING: "#E69F00"}
FIXES = {ACCEPTED: "#56B4E9", REJECTED: "#CC79A7", PENDING: "#E69F00"}
