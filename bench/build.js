import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { run } from './measure.js';
import { nodeBuild } from './node-build.js';
import { buildah, overmount } from './tools.js';
import { base } from './workloads.js';

const BASE = 'localhost/base:1';
const CONTAINERFILE = `FROM ${BASE} AS builder
WORKDIR /src
COPY src .
RUN mkdir /out && cat *.js > /out/bundle.js && cp -a /usr/share/perl5 /usr/share/ca-certificates /out/

FROM ${BASE}
COPY --from=builder /out /app
RUN useradd --create-home app
USER app
CMD ["cat", "/app/bundle.js"]
`;

function prepare(bench) {
  const work = bench.fresh();
  mkdirSync(join(work, 'context/src'), { recursive: true });
  writeFileSync(join(work, 'context/Containerfile'), CONTAINERFILE);
  for (let at = 0; at < 200; at++) writeFileSync(join(work, `context/src/${at}.js`), `// ${at}\n`.repeat(500));
  run(overmount(work, '--driver', 'virtual', 'import', base(), BASE));
  run(overmount(work, 'save', '-o', join(work, 'base.tar'), BASE));
  return [join(work, 'context'), join(work, 'base.tar')];
}

/** The base is in each store before the clock starts. */
export function build(bench) {
  const [context, archive] = prepare(bench);
  const tools = {
    'overmount, overlay': {
      load: (directory) => overmount(directory, 'load', '-i', archive),
      build: (directory, layers) => overmount(directory, 'build', layers, '-t', 'app', context),
    },
    buildah: {
      load: (directory) => buildah(directory, 'pull', `docker-archive:${archive}`),
      build: (directory, layers) => buildah(directory, 'build', '--isolation=chroot', layers, '-t', 'app', context),
    },
  };
  const warm = {};
  const races = {
    'Build, cold': (name, directory) => {
      run(tools[name].load(directory));
      warm[name] = directory;
      return tools[name].build(directory, '--layers=true');
    },
    'Build, cached': (name) => tools[name].build(warm[name], '--layers=true'),
    'Build, one layer a stage': (name) => tools[name].build(warm[name], '--layers=false'),
  };
  for (const [title, commandOf] of Object.entries(races)) {
    const contenders = Object.keys(tools).map((name) => [name, (directory) => commandOf(name, directory)]);
    const results = bench.race(title, Object.fromEntries(contenders));
    bench.atLeast(`${title}, against buildah`, results.buildah.seconds / results['overmount, overlay'].seconds, 2);
  }
  nodeBuild(bench);
}
