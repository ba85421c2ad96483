// Makes the workloads once, from Debian's and npm's packages, and keeps them in .cache/.
import { existsSync, linkSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { CACHE, run } from './measure.js';

export const IMAGE_NAME = 'example.test/bench:1';

/** `make` writes `output`, and may use the folder beside it. */
function cached(name, make) {
  const path = join(CACHE, name);
  if (existsSync(path)) return path;
  console.error(`Making ${name}…`);
  const scratch = `${path}.work`;
  rmSync(scratch, { recursive: true, force: true });
  mkdirSync(scratch, { recursive: true });
  make(join(scratch, name), scratch);
  renameSync(join(scratch, name), path);
  rmSync(scratch, { recursive: true });
  return path;
}

function install(directory, packages) {
  mkdirSync(directory, { recursive: true });
  writeFileSync(join(directory, 'package.json'), '{}');
  run(['npm', 'install', '--prefix', directory, '--ignore-scripts', '--legacy-peer-deps', ...packages]);
}

const gzip = (input, output) => run(['sh', '-c', 'gzip -c "$0" > "$1"', input, output]);

export const base = () =>
  cached('base.tar', (output) => {
    const sources = ['/etc/apt/sources.list.d/debian.sources', '/etc/apt/sources.list'].filter((path) =>
      existsSync(path),
    );
    const include = '--include=iputils-ping,libcap2-bin,ca-certificates';
    run(['mmdebstrap', '--variant=minbase', include, 'bookworm', output, ...sources.slice(0, 1)]);
  });

export const app = () =>
  cached('app.tar', (output, scratch) => {
    install(scratch, ['lodash@4', 'date-fns@2', 'rxjs@7', 'core-js@3', '@mui/icons-material@5']);
    run(['tar', '-C', scratch, '-cf', output, 'node_modules']);
  });

export const gzippedBase = () => cached('base.tar.gz', (output) => gzip(base(), output));

/** The folder of a project that has node-tar installed. */
export const nodeTar = () => cached('node-tar', (output) => install(output, ['tar@7']));

export const large = () =>
  cached('large.tar', (output, scratch) => {
    const names = Array.from({ length: 6 }, (_, at) => `copy-${at + 1}.tar`);
    for (const name of names) linkSync(base(), join(scratch, name));
    run(['tar', '--hard-dereference', '-C', scratch, '-cf', output, ...names]);
  });

export const gzippedLarge = () => cached('large.tar.gz', (output) => gzip(large(), output));

/** An OCI layout with one image, `image`, whose layers are gzipped. */
const layout = (name, layers) =>
  cached(name, (output) => {
    run(['umoci', 'init', '--layout', output]);
    run(['umoci', 'new', '--image', `${output}:image`]);
    for (const layer of layers) run(['umoci', 'raw', 'add-layer', '--image', `${output}:image`, layer()]);
  });

export const imageLayout = () => layout('image-layout', [base, app]);
export const largeLayout = () => layout('large-layout', [large]);

export const image = () =>
  cached('image.tar', (output) =>
    run([
      'skopeo',
      '--insecure-policy',
      'copy',
      `oci:${imageLayout()}:image`,
      `docker-archive:${output}:${IMAGE_NAME}`,
    ]),
  );

/** The benchmark itself runs without a network. */
export function downloadWorkloads() {
  for (const make of [base, app, nodeTar]) make();
}
