// Makes the workloads once, from Debian's and npm's packages, and keeps them in .cache/.
import { existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from './measure.js';

const CACHE = fileURLToPath(new URL('../../.cache/workloads', import.meta.url));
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

export const gzippedBase = () =>
  cached('base.tar.gz', (output) => writeFileSync(output, run(['gzip', '-c', base()], { encoding: 'buffer' })));

/** The folder of a project that has node-tar installed. */
export const nodeTar = () => cached('node-tar', (output) => install(output, ['tar@7']));

export const image = () =>
  cached('image.tar', (output, scratch) => {
    const layout = join(scratch, 'oci');
    run(['umoci', 'init', '--layout', layout]);
    run(['umoci', 'new', '--image', `${layout}:image`]);
    for (const layer of [base(), app()]) run(['umoci', 'raw', 'add-layer', '--image', `${layout}:image`, layer]);
    run(['skopeo', '--insecure-policy', 'copy', `oci:${layout}:image`, `docker-archive:${output}:${IMAGE_NAME}`]);
  });
