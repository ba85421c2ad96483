// What to use in place of the commands and flags of podman, Docker and skopeo that we do not offer. In these tables a
// key holds several words, and backquotes hold a command line of ours, which a test parses.

const FOREGROUND = 'a command runs in the foreground, as a child of `run IMAGE` or `exec CONTAINER COMMAND`';
const NO_DAEMON = 'there is no daemon or virtual machine; use --root DIR to choose a repository';
const BY_NAME = 'name the container; `ps --latest --quiet` prints the ID of the newest';
const PLATFORM = 'use --platform OS/ARCH[/VARIANT]';
const OWN_SPEC = "for more than the flags offer, start runc with the library's container.runtimeSpec()";

/** A subcommand is looked for by its whole name, and then by its own. */
export const COMMANDS: Record<string, string> = {
  'start restart init runlabel': 'a container is only files; run a command in it with `exec CONTAINER COMMAND`',
  'stop kill pause unpause': `${FOREGROUND}; send the signal to that process`,
  'attach logs wait': `${FOREGROUND}, which has its output and ends with its status`,
  'top stats': `${FOREGROUND}; watch it with the host's ps or top`,
  update: 'limits belong to each command, as in `exec --memory 1g --cpus 2 CONTAINER COMMAND`',
  'port network': "a command has no network or the host's, as in `run --network host IMAGE`",
  volume: 'bind a directory of the host, as in `run -v ./data:/data IMAGE`',
  secret: 'use `build --secret id=NAME,src=FILE`, or bind the file with `run -v ./key:/run/key:ro IMAGE`',
  healthcheck: 'run the check with `exec CONTAINER COMMAND`',
  'checkpoint container.restore':
    'processes are not saved; `snapshot CONTAINER NAME` and `restore CONTAINER NAME` keep and restore files',
  clone: 'use `fork CONTAINER`',
  cleanup: 'use `unmount CONTAINER`, or `gc` for what dead processes have left',
  manifest:
    'use `push-index DESTINATION IMAGE` to make an index, `inspect --raw docker://REFERENCE` to see one, and `copy --all SOURCE DESTINATION`',
  'buildx bud farm builder.build':
    'use `build`, which takes --platform, --push, --output and --cache-from, and `builder prune`',
  'search list-tags': 'registries are not searched; `tags REFERENCE` lists the tags of one name',
  'sync scp': 'use `copy SOURCE DESTINATION` for each image, or pipe `save IMAGE` into `load`',
  sign: 'sign as you push, with `push --sign-by KEY IMAGE` or --sign-by-sigstore-private-key',
  trust: 'edit policy.json, and try it with `verify IMAGE`',
  'pod kube play generate compose stack swarm service node config quadlet auto-update':
    'nothing is orchestrated; `run IMAGE` runs one command, and `save IMAGE` or `push IMAGE` hands an image to podman or Docker',
  'machine context connection system.service dial-stdio': NO_DAEMON,
  events: 'no events are kept; compare the output of `images --json` or `ps --json`',
  'artifact plugin': 'only images are stored; `copy SOURCE DESTINATION` copies between registries and layouts',
  'scan scout sbom': 'give a scanner the path that `mount IMAGE` prints, or the archive of `save IMAGE`',
  'system.reset': 'use `unmount --all`, and then `system prune --all`',
  'migrate renumber': 'a repository needs no migration; `check --repair` mends one',
  prune: 'use `image prune`, `container prune`, `builder prune` or `system prune`',
  'ls list': 'use `images`, `ps` or `layers`',
  exists: 'use `image exists IMAGE` or `container exists CONTAINER`',
  from: 'use `create IMAGE`',
};

const RUNNING: Record<string, string> = {
  '-d --detach --detach-keys --restart --sig-proxy -a --attach': `${FOREGROUND}; use the shell's & or a service manager`,
  '-p --publish -P --publish-all --expose --ip --dns --add-host --network-alias --link -h --hostname':
    "a command has no network or, with --network host, the host's ports and names",
  '--net': 'use --network',
  '--mount --volumes-from': 'use -v SOURCE:TARGET[:ro] or --tmpfs TARGET',
  '--env-file --env-host': "use -e NAME=VALUE, or -e NAME or -e 'PREFIX*' to pass variables on",
  '--privileged': 'give it the capabilities that it needs with --cap-add',
  '--init': 'leave it out, or begin the command with an init that the image has',
  '--device --gpus --security-opt --sysctl --ulimit --pid --ipc --uts --cgroupns --group-add': OWN_SPEC,
  '--shm-size': 'use --tmpfs /dev/shm:size=SIZE',
  '--cpu-shares --cpu-quota --cpu-period --cpuset-cpus --memory-swap': 'use --cpus and --memory',
  '--log-driver --log-opt': `${FOREGROUND}; redirect its output`,
  '--replace': 'first use `rm --force --ignore NAME`',
  '--cidfile': 'use --name, or the ID that `create IMAGE` prints',
  '-l --label': "a container has its image's labels; use --name, and `ps --filter name=PREFIX`",
};

const KEEPS_NO_COMMAND = 'a container keeps no command or settings; give them to `exec CONTAINER COMMAND`';

const SAVED_FORMAT = 'the format is chosen later, by `push --format docker IMAGE` or `save --format oci-archive IMAGE`';

/** By `usualName`. Those of `*` hold for every command. */
export const FLAGS: Record<string, Record<string, string>> = {
  'run exec': RUNNING,
  run: { '--userns --uidmap --gidmap': 'use `create --userns auto IMAGE`, and then `exec CONTAINER COMMAND`' },
  create: {
    '-e --env -w --workdir -u --user -v --volume -i -t --interactive --tty --network --entrypoint --rm -c':
      KEEPS_NO_COMMAND,
    '--pull --platform': 'use `pull REFERENCE` first',
    ...RUNNING,
  },
  build: {
    '--squash': 'leave out --layers, and each stage adds one layer',
    '--squash-all': 'after the build, use `create IMAGE` and `commit --squash CONTAINER NAME`',
    '--format': SAVED_FORMAT,
    '--pull-always --pull-never': 'use --pull=always or --pull=never',
    '--manifest --all-platforms': 'use --platform A,B with --push, or `push-index DESTINATION IMAGE`',
    '-v --volume': 'use --build-context NAME=DIR with RUN --mount=type=bind, or RUN --mount=type=cache',
    '--env --unsetenv': 'use ENV or LABEL in the Containerfile, or --label',
    '--build-arg-file': 'use --build-arg for each',
    '--ulimit': 'a step has the limits of this process; set them in your shell, or with RUN ulimit -n 1024 && COMMAND',
    '--memory-swap': 'use --memory, which bounds memory and swap together',
    '-c --cpu-shares --cpu-quota --cpu-period --cpuset-cpus': 'use --jobs to bound how many steps run at once',
    '--isolation': 'leave it out; --runtime chooses the OCI runtime',
  },
  commit: {
    '-f --format': SAVED_FORMAT,
    '-p --pause': 'nothing is paused; commit when no command is writing',
    '--include-volumes': 'bound directories are never included; use `cp ./data CONTAINER:/data` first',
  },
  save: { '--compress --uncompressed': 'use --compression gzip, or none' },
  'pull run': { '--policy': 'use `image exists IMAGE` first, or `run --pull missing IMAGE`' },
  push: {
    '-a --all-tags': 'push each name that `images NAME` lists',
    '--remove-signatures --force-compression --compress': 'leave it out; --compression-format chooses the compression',
  },
  copy: {
    '--multi-arch': 'use --all, or --platform for one',
    '--creds --src-username --src-password --dest-username --dest-password':
      'use --src-creds or --dest-creds, with USER:PASSWORD',
    '--src-no-creds --dest-no-creds': 'use --src-authfile or --dest-authfile, with a file that holds {}',
    '--dest-compress --dest-decompress': 'use --dest-compress-format',
    '-f --format': 'a copy keeps its format; use `pull REFERENCE` and `push --format oci IMAGE`',
    '--additional-tag': 'use `tag IMAGE NAME` and `save IMAGE`',
  },
  'images ps containers inspect df': { '-s --size -v --verbose': '`tree` shows the size of each image and layer' },
  images: { '--history': "use `inspect --format '{{.NamesHistory}}' IMAGE`", '--tree': 'use `tree`' },
  'ps containers': {
    '--sort --watch -w --sync --external --pod -p --ns': 'use --format or --json, and sort or watch that',
  },
  inspect: { '--no-tags': 'leave it out; `tags REFERENCE` lists them' },
  tree: { '--whatrequires': 'leave out the image, and `tree` shows all that lies on each layer' },
  'rm rmi': { '--filter': 'use `container prune --filter until=24h` or `image prune --filter until=24h`' },
  rm: { '-t --time --depend': 'use --force, which ends its commands at once' },
  rmi: { '--no-prune': 'leave it out: no other image is removed' },
  cp: { '--overwrite': 'a directory and a file never replace each other; remove the one in the way first' },
  login: { '--get-login': 'read the auth file; `login REGISTRY` checks and replaces its entry' },
  'image.prune system.prune': { '--build-cache --build': 'use `builder prune`', '--external': 'leave it out' },
  'system.prune container.prune': {
    '--max-size --max-age': 'use `image prune --max-size 20G`, `builder prune --max-age 7d`, or --filter until=24h',
    '--dry-run': 'use `container prune --dry-run` and `image prune --dry-run`',
  },
  '*': {
    '--arch --os --variant --override-arch --override-os --override-variant': PLATFORM,
    '-l --latest': BY_NAME,
    '-v': 'use --version',
    '--storage-driver': 'use --driver',
    '--storage-opt --runroot --imagestore': 'set it in a storage.conf, and name that with --config FILE',
    '--data-root --graphroot': 'use --root DIR',
    '--tmpdir --cgroup-manager --events-backend --conmon': 'leave it out: all state is under --root',
    '--runtime': 'it is a flag of run, exec and build, and follows that word',
    '--log-level --debug -D --syslog': 'there is no log; `info` and `check` describe the machine and the repository',
    '-H --host --url -r --remote --connection --context': NO_DAEMON,
    '--policy --insecure-policy': 'use --signature-policy FILE; with --root, no policy is read unless it is named',
    '--insecure --tlsverify': 'use --tls-verify=false',
    '--retry-delay --retry-times': 'use --retry NUMBER; the pauses grow by themselves',
    '--disable-content-trust': 'leave it out; --signature-policy FILE says which signatures are needed',
    '--encryption-key --decryption-key --encrypt-layer': 'layers are not encrypted; use skopeo for that',
    '--format': 'use --json, where the command has it',
  },
};

/** In a key, a dot stands for the space in a subcommand's name. */
const holds = (key: string, word: string): boolean => key.split(' ').includes(word.replace(' ', '.'));

const lookUp = (table: Record<string, string>, word: string): string | undefined =>
  Object.entries(table).find(([key]) => holds(key, word))?.[1];

const spelledOut = (advice: string): string => advice.replace(/`([^`]*)`/g, '"overmount $1"');

/** For commander's `message` about the words given to `command`, which is undefined at the top level. */
export function adviceFor(command: string | undefined, message: string): string | undefined {
  if (command === 'create' && message.includes('too many arguments')) return spelledOut(KEEPS_NO_COMMAND);
  const word = /unknown command '(.*?)'/.exec(message)?.[1];
  if (word !== undefined) {
    const advice = lookUp(COMMANDS, `${command} ${word}`) ?? lookUp(COMMANDS, word);
    return advice && spelledOut(`there is no "${command ? `${command} ` : ''}${word}": ${advice}`);
  }
  const flag = /unknown option '(--[^=']+|-\w)/.exec(message)?.[1] ?? '';
  const tables = Object.entries(FLAGS).filter(([key]) => key === '*' || holds(key, command ?? ''));
  const advice = tables.map(([, table]) => lookUp(table, flag)).find(Boolean);
  return advice && spelledOut(`${command ? `${command} has` : 'there is'} no ${flag}: ${advice}`);
}
