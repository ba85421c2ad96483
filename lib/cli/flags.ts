// Flags that several commands share.

import { InvalidArgumentError, Option } from 'commander';
import type { Compression } from '../index.js';

export const quietOption = (): Option => new Option('-q, --quiet', 'show no progress');
export const jsonOption = (): Option => new Option('--json', 'print JSON');
export const outputOption = (): Option => new Option('-o, --output <path>', 'write here instead of to standard output');
export const platformOption = (): Option =>
  new Option('--platform <os/arch[/variant]>', "choose this one, not the host's");
export const preserveDigestsOption = (): Option =>
  new Option('--preserve-digests', "fail rather than change a manifest's digest");
export const messageOption = (): Option => new Option('-m, --message <text>', "a note for the image's history");
export const compressionOption = (
  description = "compress the output (default: as its name's ending suggests)",
): Option => new Option('--compression <format>', description).choices(['none', 'gzip', 'zstd', 'xz', 'bzip2']);

export function compressionFor(output: string | undefined): Compression | undefined {
  const endings = { gzip: /\.(gz|tgz)$/, zstd: /\.(zst|tzst)$/, xz: /\.(xz|txz)$/, bzip2: /\.(bz2|tbz2?)$/ };
  return Object.entries(endings).find(([, ending]) => ending.test(output ?? ''))?.[0] as Compression | undefined;
}

/** For a flag that may be repeated. */
export function collect(value: string, previous: string[] = []): string[] {
  return [...previous, value];
}

export function wholeNumber(value: string): number {
  if (!/^\d{1,15}$/.test(value)) throw new InvalidArgumentError('Expected a whole number.');
  return Number(value);
}
