// Where registries.conf, registries.d and certs.d are looked for. The expected orders are containers/image 5.40's.
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { machine, USER } from '../support/machine.js';
import { needs } from '../support/system.js';

needs('mount');

const [ETC, USR] = ['etc/containers', 'usr/share/containers'];
const ROOT = { user: false };

/** A machine on which each of `paths` has `textOf(path)`. Those that begin with ~ are in the user's home. */
function machineWith(paths, textOf) {
  const here = machine(Object.fromEntries(paths.filter((path) => path[0] !== '~').map((path) => [path, textOf(path)])));
  for (const path of paths.filter((each) => each[0] === '~')) {
    mkdirSync(dirname(join(here.home, path.slice(1))), { recursive: true });
    writeFileSync(join(here.home, path.slice(1)), textOf(path));
  }
  return here;
}

const call = (here, name, options) =>
  JSON.parse(
    here.script(`import { ${name} } from 'overmount'; console.log(JSON.stringify(await ${name}()));`, options),
  );

/** Each file has a rule of its own, so the rules show which files were read, and in what order. */
function registriesConf(...paths) {
  const here = machineWith(paths, (path) => `[[registry]]\nlocation = "file.test/${paths.indexOf(path)}"`);
  const filesRead = (options) =>
    call(here, 'readRegistriesConfig', options)
      .registries.filter(({ prefix }) => prefix.startsWith('file.test/'))
      .map(({ prefix }) => paths[prefix.split('/')[1]]);
  return { ...here, filesRead };
}

test('drop-ins are read in one order by name, and each hides those of its name with a lower priority', () => {
  const dropIns = (parent, kind, ...names) => names.map((name) => `${parent}/registries.${kind}/${name}.conf`);
  const [own, main] = ['~/.config/containers/registries.conf', `${ETC}/registries.conf`];
  const here = registriesConf(
    ...[own, main],
    ...dropIns('~/.config/containers', 'conf.d', 'b'),
    ...dropIns(ETC, `rootless.conf.d/${USER}`, 'b', 'c'),
    ...dropIns(ETC, 'rootless.conf.d', 'c', 'd'),
    ...dropIns(ETC, 'rootful.conf.d', 'd'),
    ...dropIns(ETC, 'conf.d', 'd', 'e', 'masked'),
    ...dropIns(USR, 'rootful.conf.d', 'e', 'f'),
    ...dropIns(USR, 'conf.d', 'a', 'e'),
  );
  symlinkSync('/dev/null', join(here.home, '.config/containers/registries.conf.d/masked.conf'));
  const first = [own, ...dropIns(USR, 'conf.d', 'a'), ...dropIns('~/.config/containers', 'conf.d', 'b')];
  expect(here.filesRead()).toEqual([
    ...first,
    ...dropIns(ETC, `rootless.conf.d/${USER}`, 'c'),
    ...dropIns(ETC, 'rootless.conf.d', 'd'),
    ...dropIns(ETC, 'conf.d', 'e'),
  ]);
  expect(here.filesRead(ROOT)).toEqual([
    ...first,
    ...dropIns(ETC, 'rootful.conf.d', 'd'),
    ...dropIns(ETC, 'conf.d', 'e'),
    ...dropIns(USR, 'rootful.conf.d', 'f'),
  ]);
});

test('the environment moves the main file, replaces every file, or adds a last one', () => {
  const paths = [`${ETC}/registries.conf`, '~/.config/containers/registries.conf', '~/xdg/containers/registries.conf'];
  const [system, usual, moved, dropIn, last] = [...paths, `${ETC}/registries.conf.d/a.conf`, 'etc/last'];
  const here = registriesConf(...paths, dropIn, last);
  const filesWith = (env) => here.filesRead({ env: { CONTAINERS_REGISTRIES_CONF_OVERRIDE: `/${last}`, ...env } });
  expect(filesWith({ XDG_CONFIG_HOME: join(here.home, 'xdg') })).toEqual([moved, dropIn, last]);
  expect(filesWith({ XDG_CONFIG_HOME: join(here.home, 'empty') })).toEqual([system, usual, dropIn, last]);
  expect(filesWith({ CONTAINERS_REGISTRIES_CONF: join(here.home, usual.slice(1)) })).toEqual([usual, last]);
  const env = { CONTAINERS_REGISTRIES_CONF_OVERRIDE: '/etc/absent' };
  expect(here.attempt(['overmount', 'inspect', 'docker://127.0.0.1:1/app'], { env })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/CONTAINERS_REGISTRIES_CONF_OVERRIDE: .*absent.*no such file/),
  });
});

test("the aliases that podman has recorded come before registries.conf's", () => {
  const here = machineWith(
    ['~/.config/containers/registries.conf', '~/.cache/containers/short-name-aliases.conf'],
    (path) =>
      path.includes('cache')
        ? '[aliases]\none = "chosen.test/one"'
        : '[aliases]\none = "a.test/one"\ntwo = "a.test/two"',
  );
  expect(call(here, 'readRegistriesConfig').aliases).toMatchObject({ one: 'chosen.test/one', two: 'a.test/two' });
});

test("registries.d is merged from every directory, and the user's scope comes before the system's", () => {
  const scopes = {
    '~/.config/containers/registries.d/z.yaml': 'both.test',
    [`${ETC}/registries.d/a.yaml`]: 'both.test',
    [`${ETC}/registries.rootless.d/b.yaml`]: 'rootless.test',
    [`${ETC}/registries.rootful.d/c.yaml`]: 'rootful.test',
    [`${USR}/registries.d/b.yaml`]: 'hidden.test',
    [`${USR}/registries.d/d.yaml`]: 'shipped.test',
  };
  const here = machineWith(
    Object.keys(scopes),
    (path) => `docker: { ${scopes[path]}: { lookaside: "file:///${path}" } }`,
  );
  const found = Object.entries(call(here, 'readSignatureStorage').docker).filter(([scope]) => scope.endsWith('.test'));
  expect(found.map(([, { lookaside }]) => lookaside.slice('file:///'.length))).toEqual([
    '~/.config/containers/registries.d/z.yaml',
    `${ETC}/registries.rootless.d/b.yaml`,
    `${USR}/registries.d/d.yaml`,
  ]);
});

test("certs.d is the first of podman's directories that has the host", () => {
  const paths = [`${ETC}/certs.rootless.d/${USER}`, `${USR}/certs.d`, 'etc/docker/certs.d'].map(
    (dir) => `${dir}/127.0.0.1:1/client.cert`,
  );
  // The file is no certificate, so the error names it before any connection is made.
  const here = machineWith([...paths, ...paths.map((path) => path.replace(/cert$/, 'key'))], () => 'nonsense');
  const errorFor = (options) =>
    here.attempt(['overmount', 'inspect', '--retry=0', 'docker://127.0.0.1:1/app'], options).stderr;
  expect([errorFor(), errorFor(ROOT)]).toEqual([expect.stringContaining(paths[0]), expect.stringContaining(paths[1])]);
});
