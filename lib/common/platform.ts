import { wrongArgument } from './expect.js';

/** What an image runs on, in Go's names, such as `linux` and `arm64`. */
export interface Platform {
  /** The operating system, such as `linux`. */
  os: string;
  /** The CPU architecture, such as `amd64` or `arm64`. */
  architecture: string;
  /** The CPU variant, such as `v7`. */
  variant?: string | undefined;
}

/** Node's, uname's and Debian's spellings, in Go's, which images use. */
const ARCHITECTURES = new Map(
  Object.entries({
    ...{ x64: 'amd64', x86_64: 'amd64', 'x86-64': 'amd64', ia32: '386', i386: '386' },
    ...{ aarch64: 'arm64', armhf: 'arm', armel: 'arm' },
  }),
);
/** The words that can stand alone for a platform. */
const LONE_ARCHITECTURE =
  /^(amd64|386|arm(64)?(be)?|ppc(64(le)?)?|s390x?|riscv(64)?|loong64|mips(64)?(le)?|sparc(64)?|wasm)$/;
const LONE_OS = /^(linux|windows|darwin|freebsd)$/;
const DEFAULT_VARIANTS = new Map(Object.entries({ amd64: 'v1', arm64: 'v8', arm: 'v7' }));

export function hostPlatform(): Platform {
  return { os: 'linux', architecture: process.arch === 'ppc64' ? 'ppc64le' : architectureOf(process.arch) };
}

function architectureOf(name: string): string {
  return ARCHITECTURES.get(name.toLowerCase()) ?? name.toLowerCase();
}

/** Fills in what Docker lets a user leave out: the host's OS or architecture, or both for `local`. */
function completed(text: string): string {
  const host = hostPlatform();
  if (text === 'local') return formatPlatform(host);
  if (LONE_OS.test(text.toLowerCase())) return `${text}/${host.architecture}`;
  return LONE_ARCHITECTURE.test(architectureOf(text)) ? `${host.os}/${text}` : text;
}

/** From `os/architecture[/variant]`, or a well-known OS or architecture alone. */
export function parsePlatform(value: string | Platform): Platform {
  const text = typeof value === 'object' && value?.os && value.architecture ? formatPlatform(value) : value;
  const match = typeof text === 'string' ? /^([\w.-]+)\/([\w.-]+)(?:\/([\w.-]+))?$/.exec(completed(text)) : null;
  if (!match) throw wrongArgument('the platform', 'like "linux/amd64" or "linux/arm/v7"', value);
  const [, os = '', architecture = '', variant = architecture === 'armel' ? 'v6' : undefined] = match;
  return { os: os.toLowerCase(), architecture: architectureOf(architecture), variant };
}

/** In the one spelling that BuildKit gives the platform arguments and an image's config. */
export function normalizePlatform(given: string | Platform): Platform {
  const { os, architecture, variant: written } = parsePlatform(given);
  const lower = written?.toLowerCase();
  const variant = architecture.startsWith('arm') ? lower?.replace(/^(?=\d)/, 'v').replace(/\.0$/, '') : lower;
  const usual = DEFAULT_VARIANTS.get(architecture);
  if (architecture === 'arm') return { os, architecture, variant: variant ?? usual };
  return { os, architecture, variant: variant === usual ? undefined : variant };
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
