// pull, push, tags, delta
import { type Command, Option } from 'commander';
import type { RegistryOptions } from '../../index.js';
import { json } from '../display/formatting.js';
import { print } from '../display/print.js';
import { collect, jsonOption, platformOption, quietOption, wholeNumber } from '../flags.js';
import { UsageError, withRepository, withTask } from '../session.js';

export function registryCommand(program: Command, name: string): Command {
  return program
    .command(name)
    .addOption(
      new Option('--tls-verify <boolean>', 'with false, check no certificate, and allow plain HTTP').choices([
        'true',
        'false',
      ]),
    )
    .option('--creds <user:password>', 'use these, not the auth files')
    .option('--authfile <path>', "read this auth file, not podman's and Docker's")
    .option('--cert-dir <dir>', 'trust the *.crt here, and present the *.cert with its *.key')
    .option('--retry <number>', 'how often to try again after a failure (default: 4)', wholeNumber);
}

export function registryOptions(command: Command): RegistryOptions {
  const { tlsVerify, creds, authfile, certDir, retry } = command.opts();
  const [, username = '', password] = /^([^:]+):(.*)$/s.exec(creds ?? '') ?? [];
  if (creds !== undefined && password === undefined) throw new UsageError('--creds takes USER:PASSWORD');
  return {
    tlsVerify: tlsVerify !== 'false',
    credentials: password === undefined ? undefined : { username, password },
    authFile: authfile,
    certDir,
    attempts: retry === undefined ? undefined : retry + 1,
  };
}

/** podman and skopeo take this prefix. */
const bare = (reference: string): string => reference.replace(/^docker:\/\//, '');

export function addRegistryCommands(program: Command): void {
  registryCommand(program, 'pull')
    .description('fetch an image from a registry, and print its ID')
    .argument('<reference>')
    .option('--mirror <host[/path]>', 'try this first; may be repeated', collect)
    .addOption(platformOption())
    .addOption(quietOption())
    .action((reference, { platform, mirror = [] }, command) => {
      const options = { ...registryOptions(command), platform };
      return withRepository(command, async ({ library, repo, task }) => {
        const mirrors = { [library.parseReference(bare(reference)).registry]: mirror };
        return [(await library.pull(repo, bare(reference), { ...task, ...options, mirrors })).id];
      });
    });

  registryCommand(program, 'push')
    .description("send an image to a registry, and print its manifest's digest")
    .argument('<image>')
    .argument('[reference]', "where to (default: the image's name)")
    .addOption(new Option('--compression-format <format>').choices(['gzip', 'zstd']))
    .addOption(
      new Option('--compression <format>', 'the same').choices(['gzip', 'zstd']).conflicts('compressionFormat'),
    )
    .option('--compression-level <number>', "on the format's own scale", wholeNumber)
    .addOption(new Option('-f, --format <format>', 'the kind of manifest').choices(['oci', 'docker', 'v2s2']))
    .addOption(quietOption())
    .action(
      (
        image,
        reference,
        { compressionFormat, compression = compressionFormat, compressionLevel: level, format },
        command,
      ) => {
        const options = {
          ...registryOptions(command),
          compression,
          level,
          format: format === 'v2s2' ? 'docker' : format,
        };
        return withRepository(command, async ({ library, repo, task }) => [
          (await library.push(repo, image, reference && bare(reference), { ...task, ...options })).digest,
        ]);
      },
    );

  registryCommand(program, 'tags')
    .description("list the tags of a registry's repository")
    .argument('<reference>')
    .addOption(jsonOption())
    .action(async (reference, options, command) => {
      const { listTags } = await import('../../index.js');
      const tags = await withTask(command, (task) =>
        listTags(bare(reference), { ...task, ...registryOptions(command) }),
      );
      print(options.json ? json(tags) : tags);
    });

  program
    .command('delta')
    .description('make a small image that gives the target when it is pulled or loaded beside the base; print its ID')
    .argument('<base>')
    .argument('<target>')
    .argument('<name>')
    .addOption(quietOption())
    .action((base, target, name, _options, command) =>
      withRepository(command, async ({ library, repo, task }) => [
        (await library.createDeltaImage(repo, base, target, { ...task, name })).id,
      ]),
    );
}
