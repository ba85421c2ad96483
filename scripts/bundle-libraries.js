// The libraries that only signatures need would add megabytes to every installation, and the parts in use are a tenth
// of that. So each file of lib/common/bundled/ becomes a bundle of what it exports.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { build } from 'esbuild';
import { root } from './setup.js';

const FOLDER = 'common/bundled';

/** Has the command's bundle load them from where they are. */
export const sharedLibraries = {
  name: 'shared-libraries',
  setup(bundler) {
    bundler.onResolve({ filter: /\/common\/bundled\// }, ({ path }) => ({
      path: `../${FOLDER}/${basename(path)}`,
      external: true,
    }));
  },
};

function noticeOf(folder) {
  const read = (name) => readFileSync(join(root, folder, name), 'utf8');
  const { name, version, license } = JSON.parse(read('package.json'));
  // Apache's text is our own LICENSE.
  const file = license !== 'Apache-2.0' && readdirSync(join(root, folder)).find((each) => /^licen[cs]e/i.test(each));
  return `${name} ${version}: ${license}\n\n${file ? read(file) : "The text is in overmount's own LICENSE.\n"}`;
}

/** Replaces what tsc has made of those files. */
export async function bundleLibraries() {
  const outdir = join(root, 'dist', FOLDER);
  rmSync(outdir, { recursive: true });
  const { metafile } = await build({
    absWorkingDir: root,
    entryPoints: [`lib/${FOLDER}/*.ts`],
    outdir,
    bundle: true,
    minify: true,
    metafile: true,
    format: 'cjs',
    platform: 'node',
    target: 'node20.19',
    legalComments: 'none',
    banner: { js: '// See LICENSES.txt.' },
  });
  const folders = Object.keys(metafile.inputs).flatMap(
    (path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? [],
  );
  writeFileSync(join(outdir, 'LICENSES.txt'), [...new Set(folders)].sort().map(noticeOf).join('\n'));
}
