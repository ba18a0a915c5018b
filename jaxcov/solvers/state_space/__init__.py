"""Time series in linear time, by a Kalman filter over points or blocks of points."""
