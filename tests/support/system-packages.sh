#!/bin/sh
# Install the programs that the tests need, or say which they are.
wanted="libportaudio2 jackd2 hdf5-tools weka chromium chromium-driver systemd libfaketime git tzdata"
wanted="$wanted pipewire wireplumber pipewire-alsa pipewire-pulse libasound2-plugins"
wanted="$wanted gcc libasound2-dev iproute2 firefox-esr r-cran-hdf5r"

# Debian has no driver for Firefox.
firefox=${VENV:-.venv}/firefox
if [ ! -x "$firefox/bin/geckodriver" ] &&
    ! micromamba create -y -q -p "$(realpath -m "$firefox")" -c conda-forge geckodriver; then
    echo "The tests in Firefox will be skipped. Install micromamba, or put geckodriver in $firefox/bin."
    [ -z "$CI" ] || exit 1
fi

missing=
for package in $wanted; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
        missing="$missing $package"
done
[ -z "$missing" ] && exit 0

[ "$(id -u)" = 0 ] || sudo="sudo -n"
if command -v apt-get >/dev/null && $sudo true 2>/dev/null; then
    echo "Installing:$missing"
    $sudo apt-get update -qq
    # shellcheck disable=SC2086
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
        $missing >/dev/null && exit 0
fi
echo "Some tests will be skipped. To run them all: sudo apt install$missing"
[ -z "$CI" ]
