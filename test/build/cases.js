// Containerfiles that buildah builds too. `theirs` stands in where its version lacks the syntax.
import { gzipSync } from 'node:zlib';
import { BASE, FROM } from '../support/build.js';
import { dir, file, link, symlink, tar } from '../support/tar.js';

const files = {
  'a.txt': 'a',
  'b.txt': 'b',
  '.hidden': 'h',
  'with space': 's',
  src: '<dir>',
  'src/main.js': 'main',
  'src/deep': '<dir>',
  'src/deep/util.js': 'util',
  'src/deep/notes.md': 'notes',
  'src/link': '-> main.js',
  'to-a': '-> a.txt',
  'to-src': '-> /src',
};
const inner = tar(
  dir('pkg/', { mode: 0o750, uid: 5 }),
  file('pkg/tool', 'tool', { mode: 0o4755, uid: 5, gid: 6 }),
  symlink('pkg/l', 'tool'),
  link('pkg/h', 'pkg/tool', { mode: 0o4755, uid: 5, gid: 6 }),
);
const archives = { 'plain.tar': inner, 'packed.tgz': gzipSync(inner), 'no-tar.gz': gzipSync('text') };
const TWO_STAGES = `FROM ${BASE} AS builder
WORKDIR /out
RUN echo built > app && chown 5:6 app && chmod 4755 app && mkdir lib && ln -s ../app lib/l
FROM ${BASE} AS unused
RUN exit 1
FROM ${BASE}
COPY --from=builder /out /srv/
COPY --from=0 --chown=app out/app /srv/again
CMD ["/srv/app"]`;

export const CASES = {
  scratch: { text: 'FROM scratch\nCOPY a.txt /\nCMD ["/a.txt"]', files },
  'RUN in both forms': {
    text: `${FROM}RUN echo "$FROM_BASE" > /one && rm /etc/motd\nRUN ["touch", "/two words", "/$FROM_BASE"]\nRUN [ -e /one ] && mkdir /three`,
  },
  'continued lines, comments and lower case': {
    text: `# note\n  from ${BASE}\n\nrun echo a \\\n# not this\n\n  b \\  \n c > /x # kept\nRUN echo "1 <<2" $((1 <<2)) > /y\nenv A=1`,
  },
  'another escape character': { text: `# escape=\`\n${FROM}ENV DIR=dir \`\n  B=2\nRUN echo "$DIR" \`\n > /x` },
  ENV: {
    text: `${FROM}ENV A=1 B="two words" C='$A' D=a\\ b\nENV OLD several  words\nENV E=$A EMPTY=\nRUN env | grep -v '^HO\\|^PWD\\|^SHLVL' | sort > /env`,
  },
  substitution: {
    text: `${FROM}ENV SET=x EMPTY=""\nLABEL a=\${SET:-no} b=\${UNSET:-yes} c=\${SET:+yes} d=\${UNSET:+no} e=\${EMPTY:-yes} f=\\$SET g="\${SET}_$SET" h=$UNSET.`,
  },
  ARG: {
    text: `ARG NAME=base\nARG TAG\nARG OUTER=outer\nFROM localhost/$NAME:\${TAG}\nRUN echo "[$OUTER]" > /before\nARG OUTER\nARG A=default\nARG B=default\nARG UNSET\nRUN echo "$OUTER $A $B $FROM_BASE \${UNSET-unset}" > /after\nLABEL b=$B`,
    args: { TAG: '1', B: 'given value' },
  },
  'LABEL and --label': {
    text: `${FROM}LABEL a=1 "b c"="d e" base=2\nLABEL old style label\nMAINTAINER Some Team <team@example.test>`,
    labels: { a: 'flag', extra: 'x=y' },
  },
  WORKDIR: {
    text: `${FROM}WORKDIR /a\nWORKDIR b/../c\nRUN pwd > here\nENV D=/lib/new\nWORKDIR $D\nCOPY a.txt .\nWORKDIR /last`,
    files,
  },
  USER: {
    text: `${FROM}USER app\nRUN id -u > /tmp/1; id -g >> /tmp/1; echo $HOME >> /tmp/1\nUSER 7:staff\nRUN touch /tmp/2\nCOPY a.txt /tmp/\nUSER 4242\nRUN touch /tmp/3`,
    files,
  },
  'CMD and ENTRYPOINT': { text: `${FROM}CMD echo one\nENTRYPOINT ["/bin/env", "-i"]\nCMD ["a", "b c"]` },
  "ENTRYPOINT drops the base's CMD": { text: `${FROM}ENTRYPOINT exec sleep $TIME` },
  SHELL: { text: `${FROM}SHELL ["/bin/env", "VIA=shell", "sh", "-c"]\nRUN echo $VIA > /via` },
  'EXPOSE, VOLUME and STOPSIGNAL': {
    text: `${FROM}ENV P=81\nEXPOSE 80 53/udp $P/tcp\nVOLUME /tmp /home\nVOLUME ["/usr/lib"]\nSTOPSIGNAL SIGUSR1`,
  },
  HEALTHCHECK: {
    text: `${FROM}HEALTHCHECK --interval=1m30s --timeout=500ms --start-period=2s --retries=4 CMD cat /x || exit 1`,
  },
  'HEALTHCHECK as an array': { text: `${FROM}HEALTHCHECK CMD ["cat", "/x"]` },
  'HEALTHCHECK NONE': { text: `${FROM}HEALTHCHECK NONE` },
  'ONBUILD is kept': { text: `${FROM}ONBUILD RUN echo later\nONBUILD COPY a.txt /` },
  'ONBUILD is run': {
    text: `FROM ${BASE} AS parent\nONBUILD COPY a.txt /got/\nONBUILD RUN cat /got/a.txt > /ran\nONBUILD ENV T=1\nFROM parent\nRUN cat /ran > /after`,
    files,
  },
  'COPY of files': {
    text: `${FROM}COPY a.txt /renamed\nCOPY a.txt /tmp\nCOPY a.txt b.txt /new/deep/\nCOPY ["with space", "/s p/"]\nCOPY b.txt /etc/motd\nCOPY /src/../a.txt relative/name`,
    files,
  },
  'COPY of directories': {
    text: `${FROM}COPY src /one\nCOPY src/ /home/app/\nCOPY src/deep/. /lib/\nCOPY . /all`,
    files,
  },
  'COPY of symlinks': { text: `${FROM}COPY to-a /\nCOPY to-src /dir\nCOPY a.txt /bin/\nCOPY src/link /file`, files },
  globs: {
    text: `${FROM}COPY *.txt /1/\nCOPY ?.txt .h* /2/\nCOPY src/* /3/\nCOPY [a].txt /4\nCOPY */deep/*.js /5/`,
    files,
  },
  '--chown and --chmod': {
    text: `${FROM}COPY --chown=app a.txt /1/name\nCOPY --chown=app:staff src /2\nCOPY --chown=12:34 --chmod=4750 a.txt /3\nCOPY --chmod=700 src /4\nCOPY --chown=55 a.txt /5`,
    files,
  },
  '.dockerignore': {
    text: `${FROM}COPY . /all\nCOPY *.txt /some/`,
    // buildah gives an ignored directory mode 0755 where a file in it is taken back, so this one has that mode anyway.
    files: {
      ...Object.fromEntries(Object.entries(files).filter(([path]) => path !== 'src/deep')),
      '.dockerignore': '# note\n**/*.md\nb.txt\n.*\nsrc/deep\n!src/deep/util.js\nto-*\n',
    },
  },
  '.containerignore wins': {
    text: `${FROM}COPY . /all`,
    files: { ...files, '.dockerignore': 'a.txt', '.containerignore': 'src\nb.txt' },
  },
  'ADD of archives': {
    text: `${FROM}ADD plain.tar /1/\nADD packed.tgz /2\nADD no-tar.gz /3/\nCOPY plain.tar /4/\nADD a.txt *.tgz /5/`,
    files: { ...files, ...archives },
  },
  'ADD of a URL': {
    text: `${FROM}ARG URL\nADD $URL/dir/notes.txt /1/\nADD --chown=app --chmod=644 $URL/x /2\nADD $URL/plain.tar /3/`,
    served: { '/dir/notes.txt': 'notes', '/x': 'x', '/plain.tar': inner },
  },
  'two stages': { text: TWO_STAGES },
  'two stages, in layers': { text: TWO_STAGES, layers: true },
  '--target': { text: TWO_STAGES, target: 'builder' },
  'a stage on a stage': {
    text: `FROM ${BASE} AS one\nARG A=1\nENV E=$A\nRUN touch /1\nFROM one AS two\nRUN echo "$E" > /2\nFROM two\nLABEL last=1`,
  },
  'COPY from an image': { text: `FROM scratch\nCOPY --from=${BASE} /etc/p* /home /x/` },
  'FROM --platform': { text: 'FROM --platform=linux/arm64 scratch\nCOPY a.txt /', files },
  'WORKDIR as a user': { text: `${FROM}USER app\nWORKDIR /made/here\nRUN true` },
  'ADD of an archive with flags': { text: `${FROM}ADD --chown=app --chmod=700 plain.tar /1/`, files: archives },
  'steps in layers': {
    text: `${FROM}WORKDIR /app\nCOPY a.txt .\nENV A=1\nRUN rm /etc/motd\nADD plain.tar .\nCMD run`,
    files: { ...files, ...archives },
    layers: true,
  },
  heredocs: {
    text: `${FROM}ARG V=1\nRUN <<EOF\necho $V > /a\n# kept\necho 2 >> /a\nEOF\nCOPY <<-one <<"two" /b/\n\t'$V' \\$V\n\tone\n$V\ntwo\nRUN cat <<X > /c && cat <<'Y' >> /c\n$V\nX\n$V\nY\nRUN <<END\n#!/bin/sh -e\necho $V > /d\nEND`,
    theirs: `${FROM}ARG V=1\nRUN echo 1 > /a; echo 2 >> /a\nRUN mkdir /b; echo "'1' \\$V" > /b/one; echo '$V' > /b/two\nRUN echo 1 > /c; echo '$V' >> /c\nRUN echo 1 > /d`,
  },
};
