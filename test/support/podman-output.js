// Command lines from podman's users, for which podman and the command must print the same.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { archive, configOf, dockerFiles } from './images.js';
import { dir, file, tar, whiteout } from './tar.js';

const BASE = tar(dir('etc'), file('etc/motd', 'hello'), file('etc/old', 'old'));
const TOP = tar(dir('etc'), file('etc/motd', 'changed'), whiteout('etc/old'), file('new', 'new'));

function imageOf(tags, year, layers, config) {
  const created = `${year}-02-03T04:05:06Z`;
  const steps = layers.map((_, at) => ({
    created,
    created_by: `ADD ${'file'.repeat(9 * at + 9)} /`,
    comment: `note ${at}`,
  }));
  const history = [...steps, { created, created_by: 'CMD ["sh"]', empty_layer: true }];
  return { tags, layers, config: configOf(layers, { created, author: 'me', config, history }) };
}

const IMAGES = [
  imageOf(['x.test/team/base:1'], 2001, [BASE], { Cmd: ['sh'], Labels: { tier: 'base' } }),
  imageOf(['x.test/team/web:1'], 2002, [BASE, TOP], {
    Cmd: ['sh', '-c', 'a b'],
    Env: ['PATH=/bin', 'A=1'],
    User: 'web',
    ExposedPorts: { '80/tcp': {}, '53/udp': {} },
    Labels: { tier: 'web', 'org.example.version': '1.2' },
  }),
  imageOf(['y.test/db:2'], 2003, [TOP], { Cmd: ['db'] }),
];

const WEB = 'x.test/team/web:1';
const NAMED = ['--format', '{{.Repository}}:{{.Tag}}'];

const TEMPLATES = [
  '{{.Id}} {{.ID}} {{.Os}}/{{.Architecture}} {{.Author}} {{.Created}} {{.RepoTags}}',
  '{{ .Config.Env }} {{.Config.Cmd}} {{.Config.Entrypoint}} <{{.Config.WorkingDir}}> {{.Config.User}}',
  '{{.Config.Labels}} {{.Labels.tier}} {{.Labels.none}} {{.Config.ExposedPorts}}',
  '{{index .Config.Labels "org.example.version"}}<{{index .Config.Labels "none"}}>{{index .Config.Env 1}}',
  '{{json .Config.Cmd}} {{.RootFS.Layers | json}} {{len .RootFS.Layers}} {{join .Config.Cmd ","}}',
  '{{range .Config.Env}}{{println .}}{{end}}',
  '{{range $k, $v := .Config.Labels}}{{printf "%-22s=%q\\n" $k $v}}{{end}}',
  '{{range $port, $_ := .Config.ExposedPorts}}{{$port}};{{end}}',
  '{{if eq .Os "windows"}}w{{else if and .Config.User (not .Config.Entrypoint)}}u{{else}}x{{end}}',
  '{{with .Config.WorkingDir}}{{.}}{{else}}none{{end}} {{or .Config.WorkingDir "/"}} {{- " trimmed" -}}  !',
  '{{index (split (index .RepoTags 0) ":") 1}} {{upper .Os}} {{slice .ID 0 12}} {{truncate .ID 5}}',
];

const LINES = [
  ...TEMPLATES.map((template) => ['image', 'inspect', '--format', template, WEB]),
  ['images', '--format', '{{.ID}} {{.Repository}} {{.Tag}} {{.CreatedAt}} {{.Labels}}'],
  ['image', 'ls', '-a', '--sort', 'repository', '--format', 'table {{.Repository}}\\t{{.Tag}} {{.ID}}'],
  ['images', '-q', '--no-trunc', WEB],
  ...['web', 'team/web:1', 'x.test/*/*', 'b*', 'eb'].map((name) => ['images', name, ...NAMED]),
  ...['label=tier', 'label=tier=web', 'dangling=True', 'until=2002-06-01', `before=${WEB}`, `since=${WEB}`].map(
    (filter) => ['images', '--filter', filter, ...NAMED],
  ),
  ['history', '--format', '{{.CreatedBy}}|{{.Comment}}', WEB],
  ['image', 'history', '--no-trunc', '--format', '{{.CreatedBy}}', WEB],
  ['diff', WEB],
  ['image', 'diff', 'x.test/team/base:1', WEB],
  ['ps', '-a', '--format', '{{.Names}} {{.Image}} {{.ImageID}} {{.Labels}}'],
  ['container', 'ls', '-a', '--filter', 'name=^wo', '--filter', `ancestor=${WEB}`, '--format', '{{.Names}}'],
  ['container', 'inspect', '-f', '{{.Name}} {{.Image}} {{.ImageName}} {{.Config.User}}', 'work'],
  ['image', 'prune', '-af', '--filter', 'label!=tier'],
  ['images', ...NAMED],
];

/** Each is a function that runs its program and gives the output. `directory` is one that both can read. */
export async function expectSameOutput(ours, podman, directory) {
  const path = join(directory, 'images.tar');
  writeFileSync(path, await archive(dockerFiles(...IMAGES)));
  for (const program of [ours, podman]) program('load', '-i', path);
  ours('create', '--name', 'work', WEB);
  podman('create', '--name', 'work', '--network=none', WEB);
  // podman pads its columns otherwise, and lists changes in no order.
  const settled = (text, line) => {
    const lines = text.trimEnd().split('\n');
    return line.includes('diff') ? lines.sort() : lines.map((each) => each.replace(/ {2,}/g, '  '));
  };
  for (const line of LINES)
    expect.soft(settled(ours(...line), line), line.join(' ')).toEqual(settled(podman(...line), line));
}
