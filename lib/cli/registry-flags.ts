// The flags of the commands that reach a registry.
import { type Command, Option } from 'commander';
import { parseSize } from '../common/notation.js';
import { writeTo } from '../common/sink.js';
import type { MirrorOptions, PushResult, RegistryOptions } from '../index.js';
import { warn } from './display/print.js';
import { flagParser, wholeNumber } from './flags.js';
import { readOnce, UsageError } from './session.js';

/** Adds the flags for TLS and credentials. `copy` has them for each end too, with the prefixes `src-` and `dest-`. */
export function addAccessFlags(command: Command, prefix = '', { creds = true } = {}): Command {
  const verify = new Option(
    `--${prefix}tls-verify <boolean>`,
    'with false, check no certificate, and allow plain HTTP',
  );
  command.addOption(verify.choices(['true', 'false']));
  if (creds) command.option(`--${prefix}creds <user:password>`, 'use these, not the auth files');
  return command
    .option(`--${prefix}authfile <path>`, "use this auth file, not podman's and Docker's")
    .option(`--${prefix}cert-dir <dir>`, 'trust the *.crt here, and present the *.cert with its *.key');
}

export function addRegistryFlags(command: Command, { creds = true, shortNames = true } = {}): Command {
  addAccessFlags(command, '', { creds })
    .option('--retry <number>', 'how often to try again after a failure (default: 4)', wholeNumber)
    .option('--registries-conf <file>', 'read this registries.conf, even with --root');
  return shortNames
    ? command.option('--short-names', "look a short name up in registries.conf's aliases and search list")
    : command;
}

export function accessOptions(command: Command, prefix = ''): RegistryOptions {
  const flag = (name: string): string | undefined =>
    command.getOptionValue(new Option(`--${prefix}${name}`).attributeName());
  const [creds, tlsVerify] = [flag('creds'), flag('tls-verify')];
  const [, username = '', password] = /^([^:]+):(.*)$/s.exec(creds ?? '') ?? [];
  if (creds !== undefined && password === undefined) throw new UsageError(`--${prefix}creds takes USER:PASSWORD`);
  return {
    tlsVerify: tlsVerify === undefined ? undefined : tlsVerify === 'true',
    credentials: password === undefined ? undefined : { username, password },
    authFile: flag('authfile'),
    certDir: flag('cert-dir'),
  };
}

/** registries.conf is read if `--root` is not given, or if a flag or a variable asks for it. */
export function registryOptions(command: Command): MirrorOptions {
  const { root, retry, registriesConf: file, shortNames } = command.optsWithGlobals();
  const isNamed = process.env.CONTAINERS_REGISTRIES_CONF || process.env.CONTAINERS_REGISTRIES_CONF_OVERRIDE;
  const counts = root === undefined || file !== undefined || shortNames || isNamed;
  const read = readOnce((library) => library.readRegistriesConfig({ file, onWarning: warn }));
  return {
    ...accessOptions(command),
    attempts: retry === undefined ? undefined : retry + 1,
    registriesConfig: counts ? read : undefined,
    shortNames,
    onWarning: warn,
  };
}

const chunkSize = flagParser('a size such as 50m', (text) => parseSize(text) || undefined);

export const LAYER_COMPRESSIONS = ['gzip', 'zstd', 'zstd:chunked'];

export function addUploadFlags(command: Command): Command {
  return command
    .option('--indexed', 'give each layer an index, so that the image can be pulled lazily')
    .option('--chunk-size <size>', 'send at most this much in one request, such as 50m', chunkSize)
    .option('--digestfile <path>', "write the manifest's digest here");
}

/** Writes `--digestfile`, and gives the line to print. */
export async function reportDigest(command: Command, { digest }: PushResult): Promise<string[]> {
  const { digestfile } = command.opts();
  if (digestfile !== undefined) await writeTo(digestfile, [Buffer.from(digest)]);
  return [digest];
}
