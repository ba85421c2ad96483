// The groups and examples of --help.
import type { Command } from 'commander';
import { usualName } from '../nouns.js';

const GROUPS = {
  'Images:': 'images build load save import export tag untag history rmi image',
  'Containers:': 'run exec create ps containers commit rename rm container',
  'Looking inside images and containers:': 'mount unmount cp diff inspect device',
  'Snapshots:': 'snapshot snapshots restore reset fork',
  'Registries:': 'pull push push-index copy tags login logout verify finish-pull delta',
  'The repository, which is the local store:': 'df system builder gc check layers tree info',
  'Tar files, with no repository:': 'extract pack apply',
  'Other:': 'unshare completion version help',
};

/** By `usualName`. Each follows the word `overmount`, and a test parses them all. */
export const examples = (): Record<string, string[]> => ({
  overmount: [
    'pull debian:12',
    'run --rm debian:12 cat /etc/os-release',
    'create --name work debian:12',
    'mount work',
    'commit work mine:1',
    'image prune --max-size 20G',
    'extract upload.tar.gz out',
  ],
  image: ['image ls', 'image exists app:1', 'image prune --all'],
  images: ['images app', "images --format '{{.Repository}}:{{.Tag}} {{.Size}}'", 'images -q --filter dangling=true'],
  'image prune': [
    'image prune',
    'image prune --max-size 20G --dry-run',
    'image prune -f --max-age 7d',
    'image prune -af --filter until=24h',
  ],
  build: ['build -t app:1 .', 'build --layers --build-arg VERSION=2 -f Containerfile.prod -t app:2 .'],
  load: ['load app.tar', 'load --platform linux/arm64 ./layout'],
  save: ['save -o app.tar.gz app:1 db:1', 'save --format oci-dir -o ./layout app:1'],
  import: ['import rootfs.tar.gz base:1', `import --change 'CMD ["/bin/sh"]' rootfs.tar base:1`],
  export: ['export -o rootfs.tar work'],
  tag: ['tag app:1 registry.example/team/app:1'],
  untag: ['untag app:1 app:latest'],
  history: ['history app:1', "history --no-trunc --format '{{.CreatedBy}}' app:1"],
  rmi: ['rmi app:1', 'rmi --ignore app:1 app:2'],
  container: ['container ls', 'container exists work', 'container prune'],
  'container prune': ['container prune --dry-run', 'container prune -f --filter until=24h'],
  run: ['run --rm -it debian:12 bash', 'run --rm -v ./src:/src:ro -w /src --network host node:22 npm test'],
  exec: ['exec -e CI=1 work make test'],
  create: ['create --name work debian:12', 'create --userns auto --size 10G debian:12'],
  ps: ['ps --filter ancestor=app:1', "ps --format 'table {{.Names}} {{.Image}}'"],
  commit: ['commit work app:2', "commit --squash --change 'ENV MODE=prod' --change 'USER app' work app:2"],
  rename: ['rename work old-work'],
  rm: ['rm work', 'rm --force --all'],
  mount: ['mount work', 'mount --in-place app.tar', "mount --format '{{.Names}} {{.Path}}'"],
  unmount: ['unmount work', 'unmount --all'],
  cp: ['cp work:/etc/motd .', 'cp ./site/. work:/var/www'],
  diff: ['diff work', 'diff app:2 app:1', 'diff --copy-to results work'],
  inspect: ['inspect work', "inspect --format '{{.Config.Env}}' app:1", 'inspect docker://registry.example/app:1'],
  snapshot: ['snapshot work clean', 'snapshot --rm work clean'],
  restore: ['restore work clean'],
  fork: ['fork --name second --snapshot clean work'],
  pull: ['pull debian:12', 'pull --platform linux/arm64 registry.example/app:1'],
  push: ['push app:1 registry.example/team/app:1'],
  'push-index': ['push-index registry.example/app:1 app:amd64 app:arm64'],
  copy: [
    'copy --all docker://registry.example/app:1 docker://mirror.example/app:1',
    'copy oci:./layout:1 docker-archive:app.tar',
  ],
  login: ['login -u me --password-stdin registry.example'],
  system: ['system df', 'system prune'],
  'system prune': ['system prune', 'system prune -af --filter until=168h'],
  builder: ['builder du', 'builder prune --max-age 7d', 'builder limit --max-size 20G'],
  check: ['check --quick', 'check --repair'],
  extract: ['extract upload.tar.gz out', 'extract --strip-components 1 source.tar.xz src', 'extract --list upload.tar'],
  pack: ['pack -o site.tar.zst --exclude node_modules site'],
});

function closingText(command: Command): string {
  const lines = examples()[usualName(command)]?.map((line) => `  overmount ${line}`) ?? [];
  const more = command.parent ? [] : ['', '"overmount COMMAND --help" shows the flags of a command.'];
  return lines.length > 0 ? ['', 'Examples:', ...lines, ...more].join('\n') : '';
}

export function addExamples(program: Command): void {
  program.addHelpText('afterAll', ({ command }) => closingText(command));
}

export function groupCommands(program: Command): void {
  const places = Object.entries(GROUPS).flatMap(([group, names]) => names.split(' ').map((name) => ({ name, group })));
  const byName = new Map(places.map(({ name, group }, at) => [name, { group, at }]));
  const placeOf = (command: Command) => byName.get(command.name()) ?? { group: 'Other:', at: places.length };
  for (const command of program.commands) command.helpGroup(placeOf(command).group);
  // The groups are shown in the order of their first commands.
  (program.commands as Command[]).sort((a, b) => placeOf(a).at - placeOf(b).at);
  program.commandsGroup('Other:').helpCommand('help [command]', 'show the flags of a command');
}
