// build
import { buffer } from 'node:stream/consumers';
import { StringDecoder } from 'node:string_decoder';
import { isatty } from 'node:tty';
import { type Command, Option } from 'commander';
import { writeTo } from '../../common/sink.js';
import { printable } from '../../common/text.js';
import type { BuildOptions, BuildResult, BuildStep } from '../../index.js';
import { json } from '../display/formatting.js';
import { warn } from '../display/print.js';
import { collect, platformOption, wholeNumber } from '../flags.js';
import { UsageError, withRepository } from '../session.js';
import { registryCommand, registryOptions } from './registry.js';

/** `NAME=VALUE`. For a name alone, `fallback` gives the value, or with undefined leaves it out. */
function pairsOf(texts: string[] = [], fallback: (name: string) => string | undefined): Record<string, string> {
  const pairs = texts.map((text) => {
    const [, name = '', value = fallback(name)] = /^([^=]*)(?:=(.*))?$/s.exec(text) ?? [];
    return [name, value];
  });
  return Object.fromEntries(pairs.filter(([, value]) => value !== undefined));
}

function showStep({ stage, number, total, instruction, cached }: BuildStep): void {
  process.stderr.write(
    cached ? '--> Using cache\n' : `[${stage}] STEP ${number}/${total}: ${printable(instruction)}\n`,
  );
}

/** A terminal is given colours and line ends, and no other control. */
function outputShower(): BuildOptions['onOutput'] {
  if (!isatty(2)) return (chunk) => void process.stderr.write(chunk);
  const decoders = { stdout: new StringDecoder(), stderr: new StringDecoder() };
  const harmless = new RegExp(`(${'\x1b'}\\[[\\d;]*[mK]|[\\t\\r\\n])`);
  return (chunk, stream) => {
    const parts = decoders[stream].write(chunk).split(harmless);
    process.stderr.write(parts.map((part, at) => (at % 2 ? part : printable(part))).join(''));
  };
}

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

export function addBuildCommand(program: Command): void {
  registryCommand(program, 'build')
    .description('build an image from a Containerfile, and print its ID')
    .argument('[context]', 'the directory that COPY and ADD read', '.')
    .option('-f, --file <path>', "the Containerfile, or - for standard input (default: the context's)")
    .option('-t, --tag <name>', 'name the image; may be repeated', collect)
    .option('--target <stage>', 'build this stage, not the last')
    .option('--build-arg <name[=value]>', "for an ARG; without a value, the environment's; may be repeated", collect)
    .option('--label <name[=value]>', 'label the image; may be repeated', collect)
    .option('--ignorefile <path>', 'read this, not .containerignore or .dockerignore')
    .option('--layers', 'make each RUN, COPY and ADD a layer, and cache it')
    .option('--no-cache', 'carry out every step afresh')
    .addOption(
      new Option('--pull <when>', 'when to pull a base image (default: missing)').choices([
        'missing',
        'always',
        'never',
      ]),
    )
    .addOption(new Option('--network <mode>', 'what RUN can reach (default: host)').choices(['host', 'none']))
    .option('--runtime <program>', 'the OCI runtime for RUN (default: runc, or else crun)')
    .option('--timestamp <seconds>', 'the time of the image and of the files that it adds', wholeNumber)
    .option('--save-stages', 'keep an image of each intermediate stage')
    .addOption(new Option('--cache-stages', 'the same as --save-stages').implies({ saveStages: true }))
    .option('--stage-labels', 'label those images with io.buildah.stage.* and the ID of the build')
    .option('--iidfile <path>', "write the image's ID here")
    .option('--build-id-file <path>', "write the build's ID here")
    .option('--provenance-file <path>', 'write here, as JSON, what each COPY --from wrote and where it came from')
    .addOption(platformOption())
    .option('-q, --quiet', 'show neither the steps nor their output')
    .action(async (context, flags, command) => {
      const { file, tag, target, layers, cache, pull, network, runtime, timestamp, saveStages, stageLabels, platform } =
        flags;
      if (stageLabels && !saveStages) throw new UsageError('--stage-labels needs --cache-stages, or --save-stages');
      if (flags.buildIdFile !== undefined && !stageLabels) throw new UsageError('--build-id-file needs --stage-labels');
      const options: BuildOptions = {
        ...registryOptions(command),
        ...{
          context,
          name: tag,
          target,
          layers,
          cache,
          pull,
          network,
          runtime,
          timestamp,
          saveStages,
          stageLabels,
          platform,
        },
        ignoreFile: flags.ignorefile,
        args: pairsOf(flags.buildArg, (name) => process.env[name]),
        labels: pairsOf(flags.label, () => ''),
        onWarning: warn,
        ...(!flags.quiet && { onStep: showStep, onOutput: outputShower() }),
      };
      await withRepository(command, async ({ library, repo, task }) => {
        const result = await library.build(repo, {
          ...task,
          ...options,
          file: file === '-' ? await buffer(process.stdin) : file,
        });
        await writeResults(result, flags);
        return [result.image.id];
      });
    });
}
