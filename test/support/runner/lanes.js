/** The tags that a test may have. vitest refuses any other. */
export const TAGS = [
  { name: 'slow', description: 'Left out of "npm test", and run by "npm run test:slow".' },
  { name: 'portable', description: 'Of a whole file: repeated on the portable executor, on Linux and under Wine.' },
  { name: 'windows', description: 'Of a whole file: run under Wine too.' },
  { name: 'native', description: 'Not repeated on the portable executor, mostly because it needs the addon.' },
  { name: 'zstd', description: 'Not repeated on the portable executor if Node has no zstd.' },
  { name: 'posix', description: 'Not run under Wine. It needs symlinks, modes, owners, holes or a Linux program.' },
  { name: 'pool', description: 'Repeated on zfs and devmapper in the VM, with --unsampled.' },
  { name: 'pool-sample', description: 'Repeated on zfs and devmapper in every run of the VM.' },
];
