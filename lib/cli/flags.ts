// Flags that several commands share.

import { type Command, InvalidArgumentError, Option } from 'commander';
import { parseSize } from '../common/notation.js';
import type { Compression } from '../index.js';

export const quietOption = (): Option => new Option('-q, --quiet', 'show no progress');
export const jsonOption = (): Option => new Option('--json', 'print JSON');
export const outputOption = (): Option => new Option('-o, --output <path>', 'write here instead of to standard output');
export const platformOption = (): Option =>
  new Option('--platform <os/arch[/variant]>', "choose this one, not the host's");
export const preserveDigestsOption = (): Option =>
  new Option('--preserve-digests', "fail rather than change a manifest's digest");
export const messageOption = (): Option => new Option('-m, --message <text>', "a note for the image's history");
export const changeOption = (): Option =>
  new Option(
    '-c, --change <instruction>',
    'apply CMD, ENV, LABEL or the like to its config; may be repeated',
  ).argParser(collect);
export const ignoreOption = (): Option => new Option('-i, --ignore', 'a name that does not exist is no error');
export const forceUnmountOption = (): Option => new Option('-f, --force', 'unmount it first, whoever uses it');
/** Makes a flag of podman or Docker that is accepted and ignored, because it asks for our usual behaviour. */
export const noEffect = (flags: string): Option => new Option(flags).hideHelp();
export const compressionOption = (
  description = "compress the output (default: as its name's ending suggests)",
): Option => new Option('--compression <format>', description).choices(['none', 'gzip', 'zstd', 'xz', 'bzip2']);

export function compressionFor(output: string | undefined): Compression | undefined {
  const endings = { gzip: /\.(gz|tgz)$/, zstd: /\.(zst|tzst)$/, xz: /\.(xz|txz)$/, bzip2: /\.(bz2|tbz2?)$/ };
  return Object.entries(endings).find(([, ending]) => ending.test(output ?? ''))?.[0] as Compression | undefined;
}

/** Collects the values of a flag that may be repeated. */
export function collect(value: string, previous: string[] = []): string[] {
  return [...previous, value];
}

/** Makes a flag's parser from a function that returns undefined for a bad value. */
export function flagParser<T>(expected: string, parse: (text: string) => T | undefined): (text: string) => T {
  return (text) => {
    const value = parse(text);
    if (value === undefined) throw new InvalidArgumentError(`Expected ${expected}.`);
    return value;
  };
}

export const wholeNumber = flagParser('a whole number', (text) => (/^\d{1,15}$/.test(text) ? Number(text) : undefined));
export const byteCount = flagParser('a size such as 10G', parseSize);

export const MILLISECONDS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };

/** Go's notation, such as `1h30m`, and days. In milliseconds, or undefined if the text is not that. */
export function durationOf(text: string): number | undefined {
  if (!/^(0|(\d{1,6}(\.\d{1,6})?[dhms]){1,4})$/.test(text)) return undefined;
  const parts = [...text.matchAll(/([\d.]+)([dhms])/g)];
  return Math.round(parts.reduce((sum, [, count, unit]) => sum + Number(count) * MILLISECONDS[unit as 'd'], 0));
}

export const sizeLimit = flagParser('a size such as 20G, or none', (text) =>
  text === 'none' ? Infinity : parseSize(text),
);
const ageLimit = flagParser('an age such as 7d or 1h30m, or none', (text) =>
  text === 'none' ? Infinity : durationOf(text),
);

export const addLimitFlags = (command: Command): Command =>
  command
    .option('--max-size <size>', 'keep at most this much, such as 20G', sizeLimit)
    .option('--max-age <age>', 'keep nothing that has gone unused for longer, such as 7d', ageLimit);
