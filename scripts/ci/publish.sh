#!/usr/bin/env bash
# Usage: publish.sh TAG
# Push the image that check_container.sh built and tested, as its version and as `latest`.
set -euo pipefail
: "${DOCKER_REPOSITORY:?}" "${DOCKER_USER:?}" "${DOCKER_TOKEN:?}"
image=${IMAGE:-bids-mrfseg}
version=${1#v}

built=$(docker run --rm "$image" --version)
if [[ $built != "bids-mrfseg $version" ]]; then
    echo "error: the tag is $1, but the image holds $built. Edit bids_mrfseg/_version.py." >&2
    exit 1
fi
docker login --username "$DOCKER_USER" --password-stdin <<<"$DOCKER_TOKEN"
for tag in "$version" latest; do
    docker tag "$image" "$DOCKER_REPOSITORY:$tag"
    docker push "$DOCKER_REPOSITORY:$tag"
done
