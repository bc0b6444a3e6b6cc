# Checks every change. A tag such as v1.2.3 also publishes the image and the wheel to this project's own
# registries. See docs/deployment/releases.md.
stages: [check, publish]

workflow:
  rules:
    - if: $CI_COMMIT_TAG
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
    # A branch with a merge request is checked by that request's pipeline.
    - if: $CI_PIPELINE_SOURCE == "push" && $CI_OPEN_MERGE_REQUESTS
      when: never
    - if: $CI_COMMIT_BRANCH

default:
  image: python:3.11-bookworm

.on-a-tag:
  rules:
    - if: $CI_COMMIT_TAG

test:
  stage: check
  # .ci/run needs micromamba for the vendors' servers, and root to install Debian 12's tools.
  image:
    name: mambaorg/micromamba:2.3.3-debian12-slim
    docker: {user: root}
  timeout: 90m
  interruptible: true
  variables:
    # The tests of an upgrade take the releases from the history, and fail in a shallow clone.
    GIT_DEPTH: "0"
  before_script:
    - apt-get update -qq
    - apt-get install -y -qq --no-install-recommends ca-certificates git make procps python3 python3-venv
    - git config --global --add safe.directory "$CI_PROJECT_DIR"
  script:
    - bash .ci/run

version:
  extends: .on-a-tag
  stage: check
  script:
    - |
      version=$(python3 -c 'import relay; print(relay.__version__)')
      if [ "$CI_COMMIT_TAG" != "v$version" ]; then
        echo "The tag is $CI_COMMIT_TAG, but relay/__init__.py says $version. Tag it v$version, or change the version." >&2
        exit 1
      fi

publish-image:
  extends: .on-a-tag
  stage: publish
  image: docker:28
  services: ["docker:28-dind"]
  variables:
    DOCKER_TLS_CERTDIR: /certs
  script:
    - image="$CI_REGISTRY_IMAGE:${CI_COMMIT_TAG#v}"
    - docker build --pull --label "org.opencontainers.image.revision=$CI_COMMIT_SHA" --tag "$image" .
    - docker run --rm --read-only "$image" --version
    - printf %s "$CI_REGISTRY_PASSWORD" | docker login --username "$CI_REGISTRY_USER" --password-stdin "$CI_REGISTRY"
    - docker push "$image"

publish-wheel:
  extends: .on-a-tag
  stage: publish
  variables:
    TWINE_REPOSITORY_URL: $CI_API_V4_URL/projects/$CI_PROJECT_ID/packages/pypi
    TWINE_USERNAME: gitlab-ci-token
    TWINE_PASSWORD: $CI_JOB_TOKEN
  script:
    - python3 -m pip install twine==7.0.0
    - python3 -m pip wheel --no-deps --wheel-dir dist .
    - python3 -m twine upload --non-interactive dist/*.whl
