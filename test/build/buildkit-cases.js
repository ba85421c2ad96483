// Containerfiles that BuildKit 0.13 builds too. `flags` are given to both commands, with $DIR for a folder of `extra`.
// One that `fails` must be refused by both. Its value is part of our message.
import { gzipSync } from 'node:zlib';
import { BASE, FROM } from '../support/build.js';
import { dir, file, link, symlink, tar } from '../support/tar.js';
import { CASES as SHARED_WITH_BUILDAH } from './cases.js';

const files = {
  a: 'a',
  b: 'b',
  suid: 'x',
  "it's": 'quoted',
  'arr[0]': 'zero',
  src: '<dir>',
  'src/main.js': 'main',
  'src/deep': '<dir>',
  'src/deep/util.js': 'util',
  'src/deep/notes.md': 'notes',
  'to-src': '-> src',
};
const BUILDER = `FROM ${BASE} AS one
RUN mkdir -p /out/sub && echo 1 > /out/f && ln /out/f /out/sub/g && ln -s /out/sub /way && chown -R 5:6 /out && chmod 2750 /out
`;
const LIST = 'stat -c "%n %a %u:%g %F"';
const secret = { extra: { token: 'hunter2\n' }, flags: ['--secret', 'id=token,src=$DIR/token'] };
const named = { extra: { 'n/x': 'x', 'n/skip': 's', 'n/.dockerignore': 'skip' } };
const labels = (env, ...values) => `${FROM}ENV ${env}\nLABEL ${values.map((value, at) => `l${at}=${value}`).join(' ')}`;
const withDollars = (text) => text.replaceAll('%{', () => '${');

const COPYING = {
  'a wildcard that matches nothing': `${FROM}COPY .npmrc* /app/\nCOPY a none* /x/\nCOPY *.none ?.none /y/`,
  'a wildcard that matches nothing in a stage': `${BUILDER}${FROM}COPY --from=one /none* /x/`,
  'setuid and setgid bits': `${FROM}COPY suid /1\nCOPY --chown=7 suid /2\nADD suid /3/`,
  '--chown of a number that the image knows': `${FROM}COPY --chown=1000 a /1\nCOPY --chown=1000:staff a /2\nCOPY --chown=app:7 src /3/4`,
  '--chown=root without /etc/passwd': 'FROM scratch\nCOPY --chown=root:root a /1\nCOPY --chown=3 src /2',
  '--chown and --chmod from variables': `${FROM}ARG U=app\nCOPY --chown=$U:$NONE\${U:+users} a /1\nCOPY --chown="app" --chmod=0750 src /2/3`,
  'several sources and a destination that is a file': `${FROM}COPY a b /1\nCOPY [ab] /2\nCOPY a b /tmp`,
  'a source above the context': `${FROM}COPY ../a /1\nCOPY /../src/../b /2\nCOPY to-src/../a /3`,
  'slashes and dots at the ends of paths': `${FROM}WORKDIR /w/x\nCOPY a/ 1\nCOPY a ./2/\nCOPY a ../3/\nCOPY src/. //4//5\nCOPY b ""\nCOPY a ..`,
  'odd names': `${FROM}COPY arr[[]0] /1/\nCOPY it\\'s /2/\nCOPY ["it\\\\'s", "/3 4/"]\nCOPY "a" '/5'`,
  'wildcards through a symlink': `${FROM}COPY to-src/*.js /1/\nCOPY s?c/d* /2/\nCOPY src/**/util.js /3/`,
  'a destination that is a symlink': `${FROM}RUN ln -s /etc/motd /1; ln -s /new/file /2; mkdir /3; ln -s /etc/group /3/a\nCOPY a /1\nCOPY a /2\nCOPY a /3/\nCOPY src /lib/x`,
  'directories that exist keep their own mode': `${FROM}COPY --chown=9 src /tmp\nRUN mkdir -p /1/deep; chown 4 /1 /1/deep\nCOPY src /1`,
  'owners, hard links and symlinks from a stage': `${BUILDER}${FROM}COPY --from=one /out /1\nCOPY --from=one /way /2\nCOPY --from=ONE --chown=8 /o* /wa? /3/`,
  'heredocs and their escapes': `${FROM}ARG V=1\nCOPY <<E /1\n"$V" \\$V a\\nb \\\\ $$\nE\nCOPY --chmod=755 <<-'A' <<B a /2/\n\t$V\\n\n\tA\nB`,
  '--link': `${FROM}WORKDIR /app\nCOPY --link src /app/src\nCOPY --link --chown=5:6 a b ./\nRUN cat a > c\nCOPY --link=false a /tmp/`,
  '--link reads nothing of the stage': `${FROM}COPY --link a /lib/\nCOPY --link a /tmp/\nCOPY --link b /home`,
  '--link from a stage': `${BUILDER}${FROM}COPY --link --from=one /out /usr/local/out\nCOPY --link --chmod=700 a /lib/`,
  'an empty source': `${BUILDER}${FROM}ARG NONE\nCOPY $NONE /1/\nADD ["", "/2"]\nCOPY --from=one /out/$NONE /3/\nCOPY --from= a /4`,
  'WORKDIR by a user without a name': `${FROM}USER 1000\nWORKDIR /1/2\nUSER app:staff\nWORKDIR /lib/3`,
};

const LANGUAGE = {
  'continued lines and comments': `# note\n  from ${BASE}\n\nrun echo a \\\n# not this\n\n  b \\  \n c > /x # kept\nenv A=1`,
  'ENV keeps its place': `${FROM}ENV PATH=/opt:$PATH A=1 B=2\nENV A=3 FROM_BASE=no`,
  'an ARG after an ENV': `${FROM}ENV A=env\nARG A=arg\nARG B=arg\nENV B=env\nARG FROM_BASE\nRUN echo $A $B $FROM_BASE > /x\nLABEL a=$A b=$B`,
  'ARGs that use each other': `ARG G=g\nARG H=$G-h\n${FROM}ARG H\nARG A=1 C\nARG B=$A$H\nLABEL v=$A,$B,\${C-unset},\${G-unset}`,
  'defaults and alternatives': labels(
    'S=x E=',
    '%{S-n}',
    '%{E-n}',
    '%{E:-y}',
    '%{U+n}',
    '%{E+y}',
    '%{U:-%{S:+"a"}z}',
    '%{S:?}',
    '%{E?}',
  ),
  'quotes and escapes': labels(
    'S=x',
    "a'$S'b",
    '"a\'$S\'"',
    'a\\$S',
    '"\\$S\\t\\\\"',
    "'\\'",
    'a\\tb',
    '\\%{}',
    '%{U:-\\$S}',
  ),
  "a shell's own parameters": labels('S=x', 'a$$b', '$1x', '$@$*$#$?$!$-.', '$.', 'é$S한', '$'),
  ports: `${FROM}ARG P="81 82/udp"\nEXPOSE 80/TCP 8000-8002 $P 53/sctp 90:91 127.0.0.1:92:93 [::1]:94-95:96-97/udp 100-105:98 099/ $NONE`,
  'empty commands': `${FROM}ENTRYPOINT []\nCMD []\nRUN :`,
  'CMD in a shell of its own': `${FROM}SHELL ["sh", "-ec"]\nENTRYPOINT run "$A"\nCMD [not json]\nSTOPSIGNAL 9`,
  'HEALTHCHECK with fractions and zeros': `${FROM}HEALTHCHECK --interval=1.5s --timeout=0s --start-interval=.5m --retries=0 CMD a  b`,
  'two stages with one name': `FROM ${BASE} AS a\nRUN touch /1\nFROM a AS a\nRUN touch /2\nFROM a`,
  'the platform arguments': `FROM --platform=$BUILDPLATFORM ${BASE}\nARG TARGETPLATFORM TARGETOS TARGETARCH TARGETVARIANT BUILDPLATFORM BUILDARCH\nRUN env | grep ^[TB] | sort > /env`,
  'what RUN deletes and renames': `${FROM}RUN mkdir -p /1/2; touch /1/2/f; rm /etc/motd\nRUN mv /1 /3; rm -r /home; mkdir /home\nRUN echo > /g; ln /g /h`,
  'a script as a heredoc': `${FROM}RUN <<-E\n\t#!/bin/sh -e\n\techo 1 > /1\nE\nRUN 3<<A <<B cat - /dev/fd/3 > /2\na\nA\nb\nB`,
};

const MOUNTS = {
  'a cache mount': `${FROM}RUN --mount=type=cache,target=/c/d echo 1 > /c/d/f; ${LIST} /c/d > /1\nRUN --mount=type=cache,target=/c/d/ cat /c/d/f > /2`,
  'cache mounts by ID': `${FROM}WORKDIR /w\nRUN --mount=type=cache,id=x,target=one,sharing=locked --mount=type=cache,id=y,dst=/two,sharing=private touch one/1 /two/2\nRUN --mount=type=cache,id=x,target=/c,ro ls /c > /1; ! touch /c/3`,
  "a cache mount's owner": `${FROM}USER app\nRUN --mount=type=cache,target=/c,uid=1000,gid=50,mode=0750 touch /c/f; ${LIST} /c > /tmp/1`,
  'a cache mount from a stage': `${BUILDER}${FROM}RUN --mount=type=cache,from=one,source=/out,target=/c ${LIST} /c /c/* > /1; echo 2 > /c/f\nRUN --mount=type=cache,from=one,source=/out,target=/c cat /c/f > /2`,
  'a bind mount of the context': `${FROM}RUN --mount=target=/c ${LIST} /c/* /c/src/* > /1; ! touch /c/new`,
  'a bind mount of files, as docker init writes': `${FROM}WORKDIR /app\nRUN --mount=type=bind,source=a,target=a --mount=type=bind,src=to-src,target=s cat a s/main.js > out; ${LIST} a s >> out`,
  'a bind mount that is written to': `${FROM}RUN --mount=type=bind,target=/c,rw echo new > /c/a; cat /c/a > /1\nRUN --mount=target=/c cat /c/a > /2`,
  'a bind mount of a stage and an image': `${BUILDER}${FROM}RUN --mount=from=one,source=/way,target=/c,readwrite --mount=from=${BASE},source=/etc/motd,target=/m ${LIST} /c /c/g /m > /1; rm /c/g\nCOPY --from=one /out /2`,
  'a mount without a target': `${FROM}WORKDIR /w\nRUN --mount=type=bind,src=src ls > /1`,
  'a mount inside another': `${FROM}WORKDIR /w\nRUN --mount=target=.,rw --mount=type=cache,target=cache --mount=type=tmpfs,target=src ls . src > /1`,
  'a mount with variables and quotes': `${FROM}ARG T=cache D=/c\nRUN --mount=type=$T,"target=$D",ID=\${D}x touch /c/1\nRUN --mount=type=cache,id=/cx,target=/d ls /d > /1`,
  'a tmpfs mount': `${FROM}RUN --mount=type=tmpfs,target=/t,size=64k --mount=type=tmpfs,target=/home touch /t/1 /home/2; ! dd if=/dev/zero of=/t/big bs=1k count=99`,
  'no mount on /etc/hostname': `${FROM}RUN test ! -e /etc/hostname && echo one > /etc/hostname\nRUN cat /etc/hostname > /1; echo two > /2; mv /2 /etc/hostname`,
  'a secret that was not given': `${FROM}RUN --mount=type=secret,id=none --mount=type=ssh test ! -e /run/secrets/none && echo "[$SSH_AUTH_SOCK]" > /1`,
};

const ARCHIVES = {
  'up.tar': tar(symlink('up', '..'), symlink('abs', '/'), file('up/1', '1'), file('abs/2/3', '3')),
  'dot.tgz': gzipSync(
    tar(dir('./', { mode: 0o700, uid: 9 }), file('./a/b', 'b', { uid: 4 }), link('./c', './a/b', { uid: 4 })),
  ),
};

const texts = (cases) => Object.entries(cases).map(([name, text]) => [name, { text: withDollars(text), files }]);
const OTHERS = {
  "an archive's symlinks stay in its destination": {
    text: `${FROM}ADD up.tar /vendor\nADD up.tar /lib/`,
    files: ARCHIVES,
  },
  "an archive's own root": { text: `${FROM}ADD dot.tgz /tmp\nADD --chown=3 dot.tgz /new/dir`, files: ARCHIVES },
  'ADD --link of an archive': { text: `${FROM}ADD --link dot.tgz /lib/x`, files: ARCHIVES },
  'ADD of a URL with no name': {
    text: `${FROM}ARG URL\nADD $URL/ /1/\nADD $URL/dir/ /2/`,
    served: { '/': 'top', '/dir/': 'dir' },
  },
  'an ignore file and a bind mount': {
    text: `${FROM}RUN --mount=target=/c ls -AR /c > /1\nCOPY . /2`,
    files: { ...files, '.dockerignore': 'src\n!**/util.js\n[ab]\nto-*' },
  },
  'a secret': {
    text: `${FROM}RUN --mount=type=secret,id=token,required cat /run/secrets/token > /1; ${LIST} /run/secrets/token >> /1`,
    ...secret,
  },
  "a secret's place and owner": {
    text: `${FROM}WORKDIR /home/app\nUSER app\nRUN --mount=type=secret,target=/home/app/token,uid=1000,mode=0440 ${LIST} token > 1; cat token >> 1`,
    ...secret,
  },
  'a secret from a variable': {
    text: `${FROM}RUN --mount=type=secret,id=s cat /run/secrets/s > /1`,
    flags: ['--secret', 'id=s,env=LANG'],
  },
  'an SSH agent': {
    text: `${FROM}RUN --mount=type=ssh ${LIST} $SSH_AUTH_SOCK > /1\nRUN --mount=type=ssh,target=/a,uid=3,mode=0666 ${LIST} $SSH_AUTH_SOCK >> /1`,
    flags: ['--ssh', 'default=$DIR/key'],
    key: true,
  },
  '--add-host': { text: `${FROM}RUN grep -o '^192.0.2.1.db$' /etc/hosts > /1`, flags: ['--add-host', 'db:192.0.2.1'] },
  'proxy arguments': { text: `${FROM}RUN env | grep -i _proxy | sort > /1`, args: { http_proxy: 'a', NO_PROXY: 'b' } },
  'a named context': {
    text: `${FROM}COPY --from=n . /1\nRUN --mount=from=n,target=/n ls -A /n > /2`,
    ...named,
    flags: ['--build-context', 'n=$DIR/n'],
  },
  'a context in place of a stage': {
    text: `FROM ${BASE} AS n\nRUN false\nFROM n AS m\nCOPY x /y\n${FROM}COPY --from=m / /1/`,
    files: { x: 'own' },
    ...named,
    flags: ['--build-context', 'n=$DIR/n'],
  },
  'a context in place of an image': {
    text: 'FROM alpine:3\nRUN touch /1',
    flags: ['--build-context', `docker.io/library/alpine:3=docker-image://${BASE}`],
  },
  'another platform': {
    text: `FROM --platform=$BUILDPLATFORM ${BASE} AS one\nARG TARGETPLATFORM\nRUN echo $TARGETPLATFORM > /1\nFROM scratch\nCOPY --from=one /1 /`,
    flags: ['--platform', 'linux/arm'],
  },
  'ADD of a git repository': {
    text: `${FROM}ARG GIT\nADD $GIT /1\nADD $GIT#v1 /2\nADD --chown=5 $GIT#side:docs /3/`,
    git: true,
  },
  'a git repository as a context': {
    text: `${FROM}COPY --from=g /docs /1`,
    flags: ['--build-context', 'g=$GIT#side'],
    git: true,
  },
  'a directory over a symlink': {
    text: `${FROM}COPY . /`,
    files: { 'lib/x': 'x' },
    warns: 'replaces the symlink',
  },
  'a file over a directory': {
    text: `${FROM}COPY . /`,
    files: { home: 'x' },
    warns: 'replaces the directory',
  },
  'an ignored directory with an exception': {
    text: `${FROM}COPY src /1\nCOPY s[r]? /2`,
    files: { ...files, '.dockerignore': 'src\n!src/deep/util.js' },
  },
  'an ignored directory whose exception matches nothing': {
    text: `${FROM}COPY src /1`,
    files: { ...files, '.dockerignore': 'src\n!src/none' },
    fails: 'is left out by the ignore file',
  },
  'a bind mount of such a directory': {
    text: `${FROM}RUN --mount=source=src,target=/s true`,
    files: { ...files, '.dockerignore': '*\n!**/none' },
    fails: 'is left out by the ignore file',
  },
  'SOURCE_DATE_EPOCH that is no time': { text: FROM, args: { SOURCE_DATE_EPOCH: 'x' }, fails: 'whole seconds' },
  'an architecture alone as the platform': {
    text: 'FROM scratch\nARG TARGETPLATFORM\nCOPY <<E /1\n$TARGETPLATFORM\nE',
    flags: ['--platform', 'armel', '--sbom=false'],
  },
  'a source that is absent': { text: `${FROM}COPY a none /x/`, files, fails: '"none" does not exist' },
  'a secret that is required': {
    text: `${FROM}RUN --mount=type=secret,id=s,required true`,
    fails: 'needs the secret "s"',
  },
  'a bind mount of nothing': { text: `${FROM}RUN --mount=source=none,target=/x true`, fails: 'does not exist' },
  'ranges of ports that differ': { text: `${FROM}EXPOSE 1-2:3-5`, fails: 'is not a port' },
};

/** docs/containerfile.md has each: we read .containerignore, give scratch the platform asked for, and know a shift. */
const DIFFERENT = ['.containerignore wins', 'FROM --platform', 'continued lines, comments and lower case'];
const common = Object.entries(SHARED_WITH_BUILDAH).filter(([name, { layers }]) => !DIFFERENT.includes(name) && !layers);

export const CASES = { ...Object.fromEntries([...common, ...[COPYING, LANGUAGE, MOUNTS].flatMap(texts)]), ...OTHERS };
