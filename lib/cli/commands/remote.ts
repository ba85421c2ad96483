// copy, and the part of inspect that needs no repository

import { type Command, Option } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { printable } from '../../common/text.js';
import type { InspectImageResult } from '../../index.js';
import { json } from '../display/formatting.js';
import { print } from '../display/print.js';
import { platformOption, quietOption, wholeNumber } from '../flags.js';
import { present } from '../listing/output.js';
import { configFields, mapOf, repositoryOf, timeField } from '../listing/podman-fields.js';
import {
  accessOptions,
  addAccessFlags,
  addRegistryFlags,
  addUploadFlags,
  LAYER_COMPRESSIONS,
  registryOptions,
  reportDigest,
} from '../registry-flags.js';
import { UsageError, withTask } from '../session.js';
import { addSigningFlags, policyOption, policyOptions, signingOptions } from '../signature-flags.js';

export function addCopyCommand(program: Command): void {
  const command = program
    .command('copy')
    .description("copy an image unchanged, with no repository, and print its manifest's digest")
    .argument('<source>', 'docker://REFERENCE, oci:DIR[:NAME], oci-archive:FILE[:NAME] or docker-archive:FILE[:NAME]')
    .argument('<destination>', 'any of the same')
    .addOption(
      new Option('-a, --all', 'copy an index whole, with every platform and attestation').conflicts('platform'),
    )
    .addOption(platformOption())
    .addOption(new Option('--dest-compress-format <format>', 'compress the layers again').choices(LAYER_COMPRESSIONS))
    .option('--dest-compress-level <number>', "on the format's own scale", wholeNumber)
    .option('--preserve-digests', 'leave even the plain layers of a docker-archive as they are')
    .addOption(policyOption())
    .option('--remove-signatures', 'leave signatures and other referrers behind')
    .addOption(new Option('--keep-signatures', 'carry them into an OCI layout too').conflicts('removeSignatures'));
  addSigningFlags(command);
  addUploadFlags(addAccessFlags(addAccessFlags(addRegistryFlags(command, { creds: false }), 'src-'), 'dest-'))
    .addOption(
      new Option('--retry-times <number>', 'the same as --retry').argParser(wholeNumber).conflicts('retry').hideHelp(),
    )
    .addOption(quietOption())
    .action(async (from, to, flags) => {
      const options = {
        ...registryOptions(command),
        ...(flags.retryTimes !== undefined && { attempts: flags.retryTimes + 1 }),
        source: accessOptions(command, 'src-'),
        destination: accessOptions(command, 'dest-'),
        ...policyOptions(command),
        ...(await signingOptions(command)),
        removeSignatures: flags.keepSignatures ? false : flags.removeSignatures,
        indexed: flags.indexed,
        compression: flags.destCompressFormat,
        level: flags.destCompressLevel,
        all: flags.all,
        platform: flags.platform,
        preserveDigests: flags.preserveDigests,
        chunkSize: flags.chunkSize,
      };
      const { copyImage } = await import('../../index.js');
      const result = await withTask(command, (task) => copyImage(from, to, { ...task, ...options }));
      const lines = await reportDigest(command, result);
      if (!/^[\w-]+:\/dev\/stdout(:|$)/.test(to)) print(lines);
    });
}

export function addRemoteFlags(inspect: Command): Command {
  return addRegistryFlags(inspect)
    .addOption(platformOption())
    .addOption(
      new Option('--raw', "print the bytes of a remote image's manifest or index").conflicts(['rawConfig', 'format']),
    )
    .addOption(new Option('--raw-config', "print the bytes of a remote image's config").conflicts('format'));
}

/** `oci:1` and `oci:5000/app` are names of images, so a path needs a slash, as in `oci:./layout`. */
const isRemote = (query: string): boolean => /^(docker:\/\/|(oci|docker)-archive:.*[./]|oci:(?!\d+\/).*\/)/.test(query);

export function wantsRemote(queries: readonly string[], command: Command): boolean {
  const { raw, rawConfig, platform, type } = command.opts();
  if (queries.every(isRemote) && (type ?? 'image') === 'image') return true;
  if (queries.some(isRemote) && !type)
    throw new UsageError('inspect takes either remote images or local objects, not both');
  if (raw || rawConfig || platform)
    throw new UsageError('--raw, --raw-config and --platform are for docker://REFERENCE and its like');
  return false;
}

export async function inspectRemote(queries: readonly string[], command: Command): Promise<void> {
  const { raw, rawConfig, platform } = command.opts();
  if ((raw || rawConfig) && queries.length > 1) throw new UsageError('--raw and --raw-config take one image');
  const { inspectImage, toOciConfig } = await import('../../index.js');
  const options = { ...registryOptions(command), platform };
  const all: InspectImageResult[] = [];
  for (const query of queries)
    all.push(await withTask(command, (task) => inspectImage(query, { ...task, ...options })));
  if (raw || rawConfig) {
    const [{ name, rawManifest, image }] = all as [InspectImageResult];
    const bytes = raw ? rawManifest : image?.rawConfig;
    if (!bytes)
      throw new OvermountError(
        'PLATFORM_NOT_FOUND',
        `${name} has no image for this machine; choose one with --platform`,
      );
    return void process.stdout.write(
      process.stdout.isTTY ? `${`${bytes}`.split('\n').map(printable).join('\n')}\n` : bytes,
    );
  }
  const described = all.map(({ rawManifest: _, image, ...rest }) => ({
    type: 'remote',
    ...rest,
    id: image?.id ?? null,
    manifest: image?.digest ?? null,
    layers: image?.layers ?? [],
    labels: image?.config.labels ?? {},
    config: image ? toOciConfig(image.config) : null,
  }));
  // Templates use skopeo's field names.
  const fieldsOf = async ({ name, digest, image }: (typeof all)[number]) => {
    const { created, labels, architecture = '', variant = '', os = '', env = [] } = image?.config ?? {};
    return {
      ...{ Name: repositoryOf(name), Digest: digest, Id: image?.id ?? '' },
      ...{ Created: timeField(created), Labels: mapOf(labels), Architecture: architecture, Variant: variant, Os: os },
      ...{ Layers: image?.layers.map((layer) => layer.digest) ?? [], Env: env },
      Config: await configFields(image?.config ?? {}),
    };
  };
  await present(command, {
    json: described,
    text: () => json(described),
    fields: () => Promise.all(all.map(fieldsOf)),
  });
}
