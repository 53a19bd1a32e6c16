# promtool comes with Debian's prometheus. wrk is the load for the benchmarks.
apt_install redis-server prometheus wrk
