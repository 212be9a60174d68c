# shellcheck shell=bash
# Building and running the image: with Docker where it has an engine, and otherwise with buildah.
# check_container.sh sources this. The buildah half needs root on Debian, and no registry.

IMAGE=${IMAGE:-bids-mrfseg}
STRANGER=12345:12345 # in nobody's /etc/passwd

# The functions of both halves:
#   build_image OPTION...                   the options are those of `docker build`
#   open_image, close_image                 before and after any runs
#   image_megabytes
#   run_confined PROGRAM OPTION... -- ARGUMENT...
#       as a stranger, with a read-only root and no network; "" is the entry point
if docker info >/dev/null 2>&1; then
    build_image() {
        docker build --tag "$IMAGE" ${BASE_IMAGE:+--build-arg "BASE_IMAGE=$BASE_IMAGE"} "$@"
    }
    open_image() { :; }
    close_image() { :; }
    image_megabytes() { docker run --rm --entrypoint du "$IMAGE" -sx --block-size=1MB / | cut -f 1; }
    run_confined() {
        local program=$1 options=()
        shift
        while [[ $1 != -- ]]; do options+=("$1") && shift; done
        docker run --rm --read-only --network none --user "$STRANGER" "${options[@]}" \
            ${program:+--entrypoint "$program"} "$IMAGE" "${@:2}"
    }
    return
fi

if ! command -v buildah >/dev/null || ((EUID != 0)); then
    echo "error: this needs a Docker engine, or else root, buildah and mmdebstrap." >&2
    exit 1
fi
# A store of its own, emptied by each build. vfs works where no file system can be mounted.
STORE=${STORE:-/var/cache}/bids-mrfseg-images
buildah() {
    command buildah --root "$STORE/images" --runroot "$STORE/run" --storage-driver vfs "$@"
}

# A slim Python from this system's own Debian release and apt sources.
make_base_image() {
    local release sources base
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    sources=/etc/apt/sources.list.d/debian.sources
    [[ -f $sources ]] || sources=/etc/apt/sources.list
    mmdebstrap --quiet --mode=root --variant=minbase --aptopt='Acquire::Retries "3"' \
        --include=python3,python3-venv,ca-certificates "$release" "$STORE/base.tar" "$sources"
    base=$(buildah from scratch)
    buildah add --quiet "$base" "$STORE/base.tar" /
    buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$base"
    buildah commit --quiet --rm "$base" "$1" >/dev/null
    rm "$STORE/base.tar"
}

# The wheels are fetched out here, where pip has the system's settings and certificates.
fetch_wheels() {
    python3 -m venv "$STORE/pip"
    "$STORE/pip/bin/pip" wheel --quiet --wheel-dir "$1" --requirement "$2" hatchling
}

build_image() {
    local base=localhost/bids-mrfseg-base context=${*: -1}
    rm -rf "$STORE"
    mkdir -p "$STORE"
    make_base_image "$base"
    fetch_wheels "$STORE/wheels" "$context/requirements.txt"
    buildah build --pull=never --isolation chroot --tag "$IMAGE" --build-arg "BASE_IMAGE=$base" \
        --volume "$STORE/wheels:/mnt:ro" --build-arg PIP_NO_INDEX=1 --build-arg PIP_FIND_LINKS=/mnt "$@"
    rm -rf "$STORE/wheels" "$STORE/pip"
}

open_image() {
    container=$(buildah from --pull=never "$IMAGE")
    root=$(buildah mount "$container")
}
close_image() { [[ -z ${container:-} ]] || buildah rm "$container" >/dev/null; }
image_megabytes() { du -sx --block-size=1MB "$root" | cut -f 1; }

run_confined() {
    local program=$1 options=() folder
    shift
    while [[ $1 != -- ]]; do options+=("$1") && shift; done
    # buildah has no --read-only, runs no entry point, and under chroot shares the host's network.
    for folder in etc home opt root srv tmp usr var; do
        [[ " ${options[*]} " == *":/$folder "* ]] || options+=(--volume "$root/$folder:/$folder:ro")
    done
    [[ $program ]] ||
        program=$(buildah inspect --type image --format '{{index .OCIv1.Config.Entrypoint 0}}' "$IMAGE")
    unshare --net buildah --root "$STORE/images" --runroot "$STORE/run" --storage-driver vfs \
        run --isolation chroot --user "$STRANGER" "${options[@]}" "$container" -- "$program" "${@:2}"
}
