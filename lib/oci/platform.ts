import { wrongArgument } from '../common/expect.js';

/** What an image runs on, in Go's names, such as `linux` and `arm64`. */
export interface Platform {
  /** The operating system, such as `linux`. */
  os: string;
  /** The CPU architecture, such as `amd64` or `arm64`. */
  architecture: string;
  /** The CPU variant, such as `v7`. */
  variant?: string | undefined;
}

/** Node's and uname's spellings, in Go's, which images use. */
const ARCHITECTURES = new Map(
  Object.entries({ x64: 'amd64', x86_64: 'amd64', ia32: '386', i386: '386', aarch64: 'arm64', armhf: 'arm' }),
);
const DEFAULT_VARIANTS = new Map(Object.entries({ amd64: 'v1', arm64: 'v8', arm: 'v7' }));

export function hostPlatform(): Platform {
  return { os: 'linux', architecture: process.arch === 'ppc64' ? 'ppc64le' : architectureOf(process.arch) };
}

function architectureOf(name: string): string {
  return ARCHITECTURES.get(name.toLowerCase()) ?? name.toLowerCase();
}

/** From `os/architecture[/variant]`. */
export function parsePlatform(value: string | Platform): Platform {
  const text = typeof value === 'object' && value?.os && value.architecture ? formatPlatform(value) : value;
  const match = typeof text === 'string' ? /^([\w.-]+)\/([\w.-]+)(?:\/([\w.-]+))?$/.exec(text) : null;
  if (!match) throw wrongArgument('the platform', 'like "linux/amd64" or "linux/arm/v7"', value);
  return {
    os: (match[1] as string).toLowerCase(),
    architecture: architectureOf(match[2] as string),
    variant: match[3],
  };
}

export function formatPlatform({ os, architecture, variant }: Platform): string {
  return [os, architecture, variant].filter(Boolean).join('/');
}

/** How well `offered` serves: 0 is exact, higher is an older variant that still runs, Infinity is not at all. */
export function platformDistance(wanted: Platform, offered: Platform): number {
  const architecture = architectureOf(offered.architecture);
  if (offered.os.toLowerCase() !== wanted.os || architecture !== wanted.architecture) return Infinity;
  const [ours, theirs] = [wanted, offered].map(({ variant }) => {
    return (variant || DEFAULT_VARIANTS.get(architecture) || '').replace(/^v/, '');
  });
  if (ours === theirs) return 0;
  const gap = Number(ours) - Number(theirs);
  return gap >= 0 ? gap : Infinity;
}
