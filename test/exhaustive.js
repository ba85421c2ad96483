/** For a file whose tests repeat for each driver: those of `overlay` and `erofs` stay. */
const OTHER_DRIVERS = /\b(with the|on|of a) (vfs|btrfs|fuse-overlayfs|virtual)\b.* > /;
const or = (...patterns) => new RegExp(patterns.map(({ source }) => source).join('|'));

// The kill sweeps and long matrices, which `npm test` leaves to `npm run test:exhaustive`. In each file, those are the
// tests whose name matches `tests`. The ones that also match `sample` stay in `npm test`. A name is written as vitest
// prints it: "outer block > inner block > test".
export const EXHAUSTIVE = {
  'test/archive/extract/escape.test.js': { tests: /while another process swaps/, sample: /resolver auto > extract/ },
  'test/archive/extract/limits.test.js': { tests: /^a thousand calls|^a limit can be lifted/ },
  'test/archive/portable/mounted.test.js': { tests: /changes nothing outside|whatever the/ },
  'test/archive/portable/mac.test.js': {
    tests: /^(APFS|HFS\+), /,
    sample: /invisible character > (of two|a symlink, f)/,
  },
  'test/archive/portable/windows.test.js': {
    tests: /^with symlinks > by /,
    sample: /short name > (of two|a symlink, f)/,
  },
  'test/archive/privileged.test.js': { tests: OTHER_DRIVERS },
  'test/archive/properties.test.js': { tests: /^a mutated tar/ },
  'test/build/buildah.test.js': { tests: /./, sample: /^(RUN in both forms|COPY of files|two stages, in layers)$/ },
  'test/build/cache/build-cache.test.js': {
    tests: /^(a fresh repository|a damaged|df shows|what has gone)/,
    sample: /from a directory/,
  },
  'test/build/export.test.js': { tests: /wrong usage|^one platform/, sample: /^--secret/ },
  'test/build/run/confinement.test.js': { tests: /./, sample: /not UTF-8/ },
  'test/build/run/mounts.test.js': { tests: /./, sample: /^(a secret reaches|stages run side|a step's directory)/ },
  'test/build/stages.test.js': { tests: /^with layers: \w+ > with a timestamp/ },
  'test/build/steps/copy.test.js': { tests: /./, sample: /layers: true|symbolic|substitutions|takes a branch/ },
  'test/build/steps/run.test.js': { tests: /^with the \S+ driver > two stages/, sample: /the overlay driver/ },
  'test/cli/anywhere.test.js': {
    tests: /^remapped|^in a container with no volume|^as a user who is not root|force_mask/,
    sample: /the overlay driver > through ID-mapped|under unshare, overlay/,
  },
  'test/cli/commands/archive.test.js': { tests: /^cp > copies out of images/, sample: /\(overlay\)/ },
  'test/cli/commands/completion.test.js': { tests: /^zsh/ },
  'test/cli/commands/habits.test.js': { tests: /./, sample: /^(a prune removes nothing|a message has)/ },
  'test/cli/commands/run.test.js': { tests: /^without root|^run pulls an image/ },
  'test/drivers/conformance/containers.test.js': { tests: or(/whatever is done/, OTHER_DRIVERS) },
  'test/drivers/conformance/invariant.test.js': { tests: /^every driver/, sample: /\(10 stacks\)/ },
  'test/drivers/conformance/layers.test.js': { tests: /a sparse member|a directory of many names/, sample: /0: gnu/ },
  'test/drivers/conformance/lazy.test.js': { tests: /./, sample: /gzip > when the server is killed/ },
  'test/drivers/conformance/mounts.test.js': {
    tests: or(/499 layers|a store path with/, OTHER_DRIVERS),
    sample: /the overlay driver > .* a store path/,
  },
  'test/examples/pages.test.js': { tests: /^a reader > /, sample: /README.md as root/ },
  'test/store/additional/additional.test.js': {
    tests: /from a read-only share|and is unchanged/,
    sample: /serves overlay/,
  },
  'test/store/containers/snapshots.test.js': {
    tests: or(/^a thousand|driver > a mapped/, OTHER_DRIVERS),
    sample: /the overlay driver/,
  },
  'test/store/maintenance/prune.test.js': { tests: /^(a lazy pull|each use counts|an additional store)/ },
  'test/store/mounts/outside-users.test.js': { tests: or(/^on erofs, /, OTHER_DRIVERS) },
  'test/store/mounts/propagation.test.js': { tests: /\b(erofs|fuse-overlayfs)\b/ },
  'test/store/objects/repository.test.js': { tests: OTHER_DRIVERS },
  'test/store/ownership/identity.test.js': { tests: OTHER_DRIVERS },
  'test/store/processes.test.js': { tests: /^eight processes/ },
  'test/store/running/crowd.test.js': { tests: /commands at once/, sample: /^20 / },
  'test/store/running/sharing.test.js': { tests: /^with the \S+ driver/, sample: /the overlay driver/ },
  'test/store/transactions/neighbours.test.js': {
    tests: /^\S+ on \w+ > writes none/,
    sample: /^(overlay|erofs) on ext4/,
  },
  'test/store/transactions/survival.test.js': {
    tests: /> (killed|aborted) at any step|^on a full|survives a power cut/,
    sample: /^tag \(overlay\) > aborted|^on a full tmpfs|^(load|commit) .* survives a power cut/,
  },
  'test/store/worker.test.js': { tests: /^workers load side by side/, sample: /\(erofs\)/ },
  'test/sys/io/gunzip.test.js': { tests: /any damage has the outcome/ },
  'test/testing/test-image.test.js': { tests: /^under node:test/ },
  'test/transports/delta/delta.test.js': { tests: /that we make is small/, sample: /\(erofs\)/ },
  'test/transports/indexing/indexed.test.js': { tests: /^a copy as|^a push sends|recorded by a run|^indexed zstd/ },
  'test/transports/lazy/lazy.test.js': { tests: /./, sample: /^indexed gzip is mounted|it has no index/ },
  'test/transports/lazy/partial.test.js': { tests: /./, sample: /the overlay driver/ },
  'test/transports/lazy/strangers.test.js': { tests: /./, sample: /if an additional store has that layer/ },
  'test/transports/load.test.js': { tests: OTHER_DRIVERS },
  'test/transports/peers.test.js': { tests: /^load, mount, change/, sample: /\(overlay\)/ },
  'test/transports/registry/peers.test.js': { tests: /^we pull what skopeo pushed/, sample: /\(overlay\)/ },
  'test/transports/signatures/sending.test.js': {
    tests: /./,
    sample: /adds to the signatures|carries every signature/,
  },
  'test/transports/signatures/ways-in.test.js': {
    tests: /^(a build|a lazy pull|a file|a test image)|too many|read differently|delta|additional store|one record/,
    sample: /of FROM/,
  },
  'test/trust/keyless.test.js': {
    tests: /./,
    sample: /format of bundle > is keyless under podman|fallback tag|as an attestation/,
  },
  'test/trust/verdicts.test.js': { tests: /^signedBy/ },
};
