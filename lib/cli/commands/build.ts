// build

import { access, constants, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { type Command, Option } from 'commander';
import { ifExists, inContext, OvermountError } from '../../common/errors.js';
import { writeTo } from '../../common/sink.js';
import { Input, peek } from '../../common/source.js';
import { quote } from '../../common/text.js';
import type { BuildOptions, BuildResult } from '../../index.js';
import { buildOptionsOf } from '../build/flags.js';
import { stepDisplay } from '../build/step-display.js';
import { json } from '../display/formatting.js';
import { print, warn } from '../display/print.js';
import { byteCount, collect, noEffect, wholeNumber } from '../flags.js';
import { addRegistryFlags, registryOptions } from '../registry-flags.js';
import { UsageError, withRepository, withTask } from '../session.js';
import { addSigningFlags, policyOption, policyOptions, signingOptions } from '../signature-flags.js';
import { addBuilderCommand } from './builder.js';

const PULL_POLICIES = ['missing', 'always', 'never'];

/** More than a Containerfile may hold, so that the library refuses a longer one by its own limit. */
const MAX_STDIN_FILE = 2 ** 21;
const RESULT_FILES = ['iidfile', 'buildIdFile', 'provenanceFile', 'metadataFile'] as const;

type ResultFlags = Partial<Record<(typeof RESULT_FILES)[number], string>>;

/** They are written once the image has its names, so a wrong path must fail before the build. */
async function checkResultFiles(flags: ResultFlags): Promise<void> {
  for (const path of RESULT_FILES.flatMap((flag) => flags[flag] ?? [])) {
    const existing = await ifExists(stat(path));
    if (existing?.isDirectory())
      throw new UsageError(`${quote(path)} is a directory, and a file is to be written there`);
    await access(existing ? path : dirname(path), constants.W_OK).catch((error) =>
      Promise.reject(inContext(error, `cannot write ${quote(path)}`)),
    );
  }
}

async function writeResultFiles({ image, buildId, stages, copies, pushed }: BuildResult, flags: ResultFlags) {
  const known = <T extends { imageId: string | undefined }>(item: T) => ({ ...item, imageId: item.imageId ?? null });
  const provenance = { imageId: image.id, buildId, stages: stages.map(known), copies: copies.map(known) };
  // The keys that scripts read from docker buildx's file.
  const metadata = {
    'containerimage.config.digest': `sha256:${image.id}`,
    'containerimage.digest': pushed[0]?.digest,
    'image.name': pushed.map(({ reference }) => reference).join(',') || undefined,
  };
  const texts = {
    iidfile: `sha256:${image.id}`,
    buildIdFile: buildId,
    provenanceFile: `${json(provenance).join('\n')}\n`,
    metadataFile: `${json(metadata).join('\n')}\n`,
  };
  for (const flag of RESULT_FILES)
    if (flags[flag] !== undefined) await writeTo(flags[flag], [Buffer.from(texts[flag])]);
}

/** Call it late: a user who is not root runs the command again, and that process must find standard input unread. */
async function withStdin(options: BuildOptions, signal: AbortSignal | undefined): Promise<BuildOptions> {
  if (options.context === '-') return { ...options, input: process.stdin };
  if (options.file !== '-') return options;
  await using input = new Input(process.stdin, signal);
  const [file] = await peek(input, MAX_STDIN_FILE);
  return { ...options, file };
}

async function check(options: BuildOptions): Promise<void> {
  const problems = await (await import('../../index.js')).checkBuild(options);
  const errors = problems.filter(({ severity }) => severity === 'error').length;
  print(
    problems.length > 0 ? problems.map(({ severity, message }) => `${severity}: ${message}`) : ['No problems found.'],
  );
  if (errors > 0)
    throw new OvermountError('INVALID_CONTAINERFILE', `the check found ${errors} error${errors === 1 ? '' : 's'}`);
}

async function run(given: string | undefined, _flags: unknown, command: Command): Promise<void> {
  const flags = command.opts();
  // In Docker's "--pull .", the word after the flag is the context.
  const isContext = typeof flags.pull === 'string' && !PULL_POLICIES.includes(flags.pull);
  if (isContext && given !== undefined) throw new UsageError(`--pull takes ${PULL_POLICIES.join(', ')}`);
  if (flags.stageLabels && !flags.saveStages)
    throw new UsageError('--stage-labels needs --cache-stages, or --save-stages');
  if (flags.buildIdFile !== undefined && !flags.stageLabels)
    throw new UsageError('--build-id-file needs --stage-labels');
  // Where progress is shown, the session goes by this.
  if (['quiet', 'none'].includes(flags.progress)) command.setOptionValue('quiet', true);
  const options: BuildOptions = {
    ...registryOptions(command),
    ...policyOptions(command),
    ...buildOptionsOf(flags),
    context: isContext ? flags.pull : (given ?? '.'),
    file: flags.file,
    pull: isContext || flags.pull === true ? 'always' : flags.pull,
    onWarning: warn,
    ...(!flags.quiet && stepDisplay()),
  };
  if (options.context === '-' && options.file === '-')
    throw new UsageError('standard input cannot be both the context and the Containerfile');
  if (!options.push && (flags.signBy ?? flags.signBySigstorePrivateKey) !== undefined)
    throw new UsageError('only what is pushed can be signed; add --push');
  if (flags.annotation) warn('--annotation is ignored; use --label, or push-index --annotation');
  if (flags.check)
    return withTask(command, async ({ signal, limits }) =>
      check({ ...(await withStdin(options, signal)), signal, limits }),
    );
  await withRepository(command, async ({ library, repo, task }) => {
    await checkResultFiles(flags);
    const onProgress = flags.progress === 'plain' ? undefined : task.onProgress;
    const late = { ...(await signingOptions(command)), ...(await withStdin(options, task.signal)) };
    const result = await library.build(repo, { ...task, onProgress, ...late });
    await writeResultFiles(result, flags);
    for (const { reference, digest } of flags.quiet ? [] : result.pushed)
      process.stderr.write(`Pushed ${reference}@${digest}\n`);
    if (result.images.length > 1 && !options.push && !options.outputs?.length)
      warn('the name is that of one platform; --push, or --output type=oci,dest=FILE, writes the index of all');
    const isPiped = options.outputs?.some(({ destination }) => destination === process.stdout);
    return isPiped ? [] : result.images.map(({ id }) => id);
  });
}

export function addBuildCommand(program: Command): void {
  addSigningFlags(addRegistryFlags(program.command('build')).addOption(policyOption()))
    .description('build an image from a Containerfile, and print its ID')
    .argument(
      '[context]',
      'a directory (default: .), a git or other URL, or - for a tar or a Containerfile on standard input',
    )
    .option('-f, --file <path>', "the Containerfile, or - for standard input (default: the context's)")
    .option('-t, --tag <name>', 'name the image; may be repeated', collect)
    .option('--target <stage>', 'build this stage, not the last')
    .option('--build-arg <name[=value]>', "for an ARG; without a value, the environment's; may be repeated", collect)
    .option('--label <name[=value]>', 'label the image; may be repeated', collect)
    .option('--ignorefile <path>', 'read this, not .containerignore or .dockerignore')
    .option('--layers', 'make each RUN, COPY and ADD a layer, and cache it')
    .option('--no-cache', 'carry out every step afresh')
    .option('--no-cache-filter <stages>', 'carry out the steps of these stages afresh', collect)
    .option('--cache-from <cache>', 'also take steps from a REFERENCE, or type=local,src=DIR; may be repeated', collect)
    .option('--cache-to <cache>', 'write the steps to a REFERENCE, or type=local,dest=DIR; may be repeated', collect)
    .option(
      '--build-context <name=source>',
      'a directory, docker-image://NAME, oci-layout://PATH or URL; may be repeated',
      collect,
    )
    .option('--secret <id=name[,src=path|env=variable]>', 'for RUN --mount=type=secret; may be repeated', collect)
    .option('--ssh <id[=socket|key,...]>', 'for RUN --mount=type=ssh, such as default; may be repeated', collect)
    .option('--add-host <name:address>', "a line for RUN's /etc/hosts; may be repeated", collect)
    .option('--pull [when]', 'when to pull a base image: missing (default), always (as --pull alone) or never')
    .addOption(
      new Option('--network <mode>', 'what RUN can reach (default: host)').choices(['host', 'none', 'default']),
    )
    .option('--cap-add <name>', 'give RUN a capability; may be repeated', collect)
    .option('--cap-drop <name>', 'take a capability from RUN; may be repeated', collect)
    .option('-m, --memory <size>', 'bound the memory of each RUN, as in 512m', byteCount)
    .option('--shm-size <size>', "the size of RUN's /dev/shm (default: 64m)", byteCount)
    .option('--runtime <program>', 'the OCI runtime for RUN (default: runc, or else crun)')
    .option('--timestamp <seconds>', 'the time of the image and of the files that it adds', wholeNumber)
    .option('--source-date-epoch <seconds>', 'the same as --build-arg SOURCE_DATE_EPOCH=SECONDS')
    .option('--save-stages', 'keep an image of each intermediate stage')
    .addOption(new Option('--cache-stages', 'the same as --save-stages').implies({ saveStages: true }))
    .option('--stage-labels', 'label those images with io.buildah.stage.* and the ID of the build')
    .option('--iidfile <path>', "write the image's ID here")
    .option('--metadata-file <path>', "write here, as JSON, the image's ID and the digest that was pushed")
    .option('--build-id-file <path>', "write the build's ID here")
    .option('--provenance-file <path>', 'write here, as JSON, what each COPY --from wrote and where it came from')
    .option(
      '--platform <os/arch[/variant]>',
      "build for this, not the host's; several, with commas, give an index",
      collect,
    )
    .option(
      '-o, --output <destination>',
      'also write a DIRECTORY, - for a tar, or type=local|tar|oci|docker,dest=PATH',
      collect,
    )
    .option('--push', 'push the result to each of its names')
    .option('--jobs <number>', 'carry out at most this many steps at once; 0 for no bound', wholeNumber)
    .option('--check', 'report every problem of the Containerfile, and build and pull nothing')
    .addOption(
      new Option('--progress <style>', 'plain shows no bars, and quiet nothing').choices([
        'auto',
        'tty',
        'plain',
        'quiet',
        'none',
      ]),
    )
    .addOption(noEffect('--provenance <false>'))
    .addOption(noEffect('--sbom <false>'))
    .addOption(noEffect('--attest <type=name,disabled=true>').argParser(collect))
    .addOption(noEffect('--annotation <key=value>'))
    .addOption(noEffect('--allow <entitlement>'))
    .addOption(noEffect('--builder <name>'))
    .addOption(noEffect('--compress'))
    .addOption(noEffect('--rewrite-timestamp'))
    .addOption(noEffect('--load'))
    .addOption(noEffect('--rm'))
    .addOption(noEffect('--force-rm'))
    .option('-q, --quiet', 'show neither the steps nor their output')
    .action(run);
  addBuilderCommand(program);
}
