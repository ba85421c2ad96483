// build

import { buffer } from 'node:stream/consumers';
import { type Command, Option } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { writeTo } from '../../common/sink.js';
import type { BuildOptions, BuildResult } from '../../index.js';
import { buildOptionsOf } from '../build/flags.js';
import { stepShowers } from '../build/step-display.js';
import { json } from '../display/formatting.js';
import { print, warn } from '../display/print.js';
import { collect, noEffect, wholeNumber } from '../flags.js';
import { UsageError, withRepository } from '../session.js';
import { policyOptions } from '../signature-flags.js';
import { addBuilderCommand } from './builder.js';
import { registryCommand, registryOptions } from './registry.js';

const PULL_POLICIES = ['missing', 'always', 'never'];

async function writeResults(
  { image, buildId, stages, copies }: BuildResult,
  flags: Record<string, string | undefined>,
) {
  const known = <T extends { imageId: string | undefined }>(item: T) => ({ ...item, imageId: item.imageId ?? null });
  const provenance = { imageId: image.id, buildId, stages: stages.map(known), copies: copies.map(known) };
  const texts = {
    iidfile: `sha256:${image.id}`,
    buildIdFile: buildId,
    provenanceFile: `${json(provenance).join('\n')}\n`,
  };
  for (const [flag, text] of Object.entries(texts))
    if (flags[flag] !== undefined) await writeTo(flags[flag], [Buffer.from(text)]);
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
    pull: isContext || flags.pull === true ? 'always' : flags.pull,
    onWarning: warn,
    ...(!flags.quiet && stepShowers()),
  };
  // Late, since a user who is not root runs the command again, and that process must find the input unread.
  const withFile = async () => ({ ...options, file: flags.file === '-' ? await buffer(process.stdin) : flags.file });
  if (flags.check) return check(await withFile());
  await withRepository(command, async ({ library, repo, task }) => {
    const onProgress = flags.progress === 'plain' ? undefined : task.onProgress;
    const result = await library.build(repo, { ...task, onProgress, ...(await withFile()) });
    await writeResults(result, flags);
    for (const { reference, digest } of flags.quiet ? [] : result.pushed)
      process.stderr.write(`Pushed ${reference}@${digest}\n`);
    if (result.images.length > 1 && !options.push && !options.outputs?.length)
      warn('the name is that of one platform; --push, or --output type=oci,dest=FILE, writes the index of all');
    const isPiped = options.outputs?.some(({ destination }) => destination === process.stdout);
    return isPiped ? [] : result.images.map(({ id }) => id);
  });
}

export function addBuildCommand(program: Command): void {
  registryCommand(program, 'build')
    .description('build an image from a Containerfile, and print its ID')
    .argument('[context]', 'the directory that COPY and ADD read (default: .)')
    .option('-f, --file <path>', "the Containerfile, or - for standard input (default: the context's)")
    .option('-t, --tag <name>', 'name the image; may be repeated', collect)
    .option('--target <stage>', 'build this stage, not the last')
    .option('--build-arg <name[=value]>', "for an ARG; without a value, the environment's; may be repeated", collect)
    .option('--label <name[=value]>', 'label the image; may be repeated', collect)
    .option('--ignorefile <path>', 'read this, not .containerignore or .dockerignore')
    .option('--layers', 'make each RUN, COPY and ADD a layer, and cache it')
    .option('--no-cache', 'carry out every step afresh')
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
    .option('--runtime <program>', 'the OCI runtime for RUN (default: runc, or else crun)')
    .option('--timestamp <seconds>', 'the time of the image and of the files that it adds', wholeNumber)
    .option('--save-stages', 'keep an image of each intermediate stage')
    .addOption(new Option('--cache-stages', 'the same as --save-stages').implies({ saveStages: true }))
    .option('--stage-labels', 'label those images with io.buildah.stage.* and the ID of the build')
    .option('--iidfile <path>', "write the image's ID here")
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
    .addOption(noEffect('--load'))
    .addOption(noEffect('--rm'))
    .addOption(noEffect('--force-rm'))
    .option('-q, --quiet', 'show neither the steps nor their output')
    .action(run);
  addBuilderCommand(program);
}
