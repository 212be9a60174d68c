# The steps are the scripts that .ci/run calls.
# Publishing needs the project variables DOCKER_REPOSITORY, DOCKER_USER and DOCKER_TOKEN.
version: 2.1

executors:
  python:
    docker:
      - image: python:3.11-bookworm
  docker-engine:
    machine:
      image: ubuntu-2404:current

jobs:
  lint:
    executor: python
    steps:
      - checkout
      - run: bash scripts/ci/lint.sh

  lowest:
    executor: python
    steps:
      - checkout
      - run: bash scripts/ci/test_lowest.sh

  test:
    executor: docker-engine
    steps:
      - checkout
      - run:
          name: Test, on Debian and with the right to give Slurm a host name
          command: |
            docker run --rm --cap-add SYS_ADMIN --volume "$PWD:/source" --workdir /source \
              python:3.11-bookworm bash -ec '
                bash scripts/ci/install.sh chromium slurm-wlm munge
                bash scripts/ci/test.sh
                bash scripts/ci/test_cluster.sh'

  container:
    executor: docker-engine
    steps:
      - checkout
      - run:
          name: Build the image and run both levels in it
          command: RESULTS=/tmp/results SOURCE_URL=${CIRCLE_REPOSITORY_URL} bash scripts/check_container.sh
      - store_artifacts:
          path: /tmp/results/demo/derivatives
          destination: reports
      - when:
          condition: << pipeline.git.tag >>
          steps:
            - run: mkdir /tmp/image && docker save --output /tmp/image/image.tar bids-mrfseg
            - persist_to_workspace:
                root: /tmp/image
                paths: [image.tar]

  publish:
    executor: docker-engine
    steps:
      - checkout
      - attach_workspace:
          at: /tmp/image
      - run: docker load --input /tmp/image/image.tar
      - run: bash scripts/ci/publish.sh "$CIRCLE_TAG"

workflows:
  all:
    jobs:
      - lint:
          filters: &tags_too
            tags:
              only: /.*/
      - lowest:
          filters: *tags_too
      - test:
          filters: *tags_too
      - container:
          filters: *tags_too
      - publish:
          requires: [lint, lowest, test, container]
          filters:
            branches:
              ignore: /.*/
            tags:
              only: /^v?\d+\.\d+\.\d+$/
