// The kill sweeps and long matrices, which `npm test` leaves to `npm run test:exhaustive`. In each file, those are the
// tests whose name matches `tests`. The ones that also match `sample` stay in `npm test`. A name is written as vitest
// prints it: "outer block > inner block > test".
export const EXHAUSTIVE = {
  'test/build/run/mounts.test.js': { tests: /./, sample: /^(a secret reaches|stages run side|a step's directory)/ },
  'test/build/steps/copy.test.js': { tests: /./, sample: /layers: true|symbolic|substitutions|takes a branch/ },
  'test/build/cache/build-cache.test.js': {
    tests: /^(a fresh repository|a damaged|df shows|what has gone)/,
    sample: /from a directory/,
  },
  'test/build/delivery.test.js': { tests: /wrong usage|^one platform/, sample: /^--secret/ },
  'test/build/buildah.test.js': { tests: /./, sample: /^(RUN in both forms|COPY of files|two stages, in layers)$/ },
  'test/build/steps/run.test.js': { tests: /^with the \S+ driver > two stages/, sample: /the overlay driver/ },
  'test/build/stages.test.js': { tests: /^with layers: \w+ > with a timestamp/, sample: /layers: true/ },
  'test/cli/anywhere.test.js': {
    tests: /^remapped|^in a container with no volume|works without being asked/,
    sample: /the overlay driver > through ID-mapped|vfs works without/,
  },
  'test/cli/commands/archive.test.js': { tests: /^cp copies out of images/, sample: /\(overlay\)/ },
  'test/cli/commands/completion.test.js': { tests: /^zsh/ },
  'test/archive/extract/escape.test.js': { tests: /while another process swaps/, sample: /resolver auto > extract/ },
  'test/archive/extract/limits.test.js': { tests: /^a thousand calls|^what is exactly at a limit/ },
  'test/store/mounts/outside-users.test.js': { tests: /^on (erofs|fuse-overlayfs), / },
  'test/store/mounts/propagation.test.js': { tests: /\b(erofs|fuse-overlayfs)\b/ },
  'test/drivers/conformance/containers.test.js': { tests: /whatever is done/, sample: /the overlay driver/ },
  'test/drivers/conformance/invariant.test.js': { tests: /^every driver/, sample: /\(10 stacks\)/ },
  'test/drivers/conformance/lazy.test.js': { tests: /./, sample: /gzip > when the server is killed/ },
  'test/drivers/conformance/layers.test.js': { tests: /a sparse member|a directory of many names/, sample: /0: gnu/ },
  'test/drivers/conformance/mounts.test.js': {
    tests: /499 layers|a store path with/,
    sample: /the overlay driver > .* a store path/,
  },
  'test/store/additional/additional.test.js': {
    tests: /from a read-only share|and is unchanged/,
    sample: /serves overlay/,
  },
  'test/store/transactions/neighbours.test.js': {
    tests: /^\S+ on \w+ > writes none/,
    sample: /^(overlay|erofs) on ext4/,
  },
  'test/store/containers/snapshots.test.js': { tests: /^a thousand|driver > a mapped/, sample: /the overlay driver/ },
  'test/store/running/crowd.test.js': { tests: /commands at once/, sample: /^20 / },
  'test/store/running/sharing.test.js': { tests: /^with the \S+ driver/, sample: /the overlay driver/ },
  'test/store/processes.test.js': { tests: /^eight processes/ },
  'test/store/transactions/survival.test.js': {
    tests: /> (killed|aborted) at any step|^on a full/,
    sample: /^tag \(overlay\) > |^on a full tmpfs/,
  },
  'test/store/worker.test.js': { tests: /^workers load side by side/, sample: /\(erofs\)/ },
  'test/transports/delta/delta.test.js': { tests: /that we make is small/, sample: /\(overlay\)/ },
  'test/transports/indexing/indexed.test.js': { tests: /^a copy as|^a push sends|recorded by a run|^indexed zstd/ },
  'test/transports/lazy/lazy.test.js': { tests: /./, sample: /^indexed gzip is mounted|it has no index/ },
  'test/transports/lazy/partial.test.js': { tests: /./, sample: /the overlay driver/ },
  'test/transports/peers.test.js': { tests: /^load, mount, change/, sample: /\(overlay\)/ },
  'test/transports/registry/peers.test.js': { tests: /^we pull what skopeo pushed/, sample: /\(overlay\)/ },
  'test/transports/signatures/sending.test.js': {
    tests: /./,
    sample: /adds to the signatures|carries every signature/,
  },
  'test/transports/signatures/ways-in.test.js': {
    tests: /^(a build|a lazy pull|a file|a test image)|too many|delta|additional store|one record/,
    sample: /of FROM/,
  },
  'test/trust/keyless.test.js': {
    tests: /./,
    sample: /format of bundle > is keyless under podman|fallback tag|as an attestation/,
  },
  'test/trust/verdicts.test.js': { tests: /^signedBy/ },
};
