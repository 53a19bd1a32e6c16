# shellcheck shell=bash disable=SC2154 # .ci/install sets $tools
apt_install chromium fonts-dejavu-core
