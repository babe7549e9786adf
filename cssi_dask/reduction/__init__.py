"""From detector frames to an intensity volume on the staggered grid."""
