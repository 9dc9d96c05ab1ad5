# A tag such as v0.2.0 makes a draft release. The work is done by the scripts in release/.
name: release
on:
  push:
    tags: ["v*"]
permissions:
  contents: read
defaults:
  run:
    shell: bash

jobs:
  build:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - name: The tag is the crate's version
        run: source release/env && [[ $GITHUB_REF_NAME == "v$version" ]]
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - run: release/build dist
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.runner }}
          path: dist

  publish:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
      packages: write
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v5
        with: {persist-credentials: false}
      - uses: actions/download-artifact@v5
        with: {path: dist, merge-multiple: true}
      - uses: azure/setup-helm@v4
      - name: Install crane
        run: GOBIN=/usr/local/bin go install github.com/google/go-containerregistry/cmd/crane@v0.21.6
      - name: Assemble and push
        run: |
          image=ghcr.io/${GITHUB_REPOSITORY,,}
          crane auth login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          helm registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$GH_TOKEN"
          release/assemble dist "$image" "$GITHUB_SERVER_URL/$GITHUB_REPOSITORY"
          release/push dist "$image" "oci://${image%/*}/charts"
      - name: Draft the release
        run: gh release create "$GITHUB_REF_NAME" --draft --notes-file CHANGELOG.md dist/fluidlb-* dist/krew.yaml dist/SHA256SUMS
