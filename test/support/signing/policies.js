// Scopes, and policies with a mistake. test/suites/peers/ gives skopeo the same ones.

/** A name, a scope, and whether the scope fits. */
export const SCOPES = (digest) => [
  ...['a.b.test/team/app:1', 'a.b.test/team/app', 'a.b.test/team', 'a.b.test', '*.b.test', '*.test', ''].map(
    (scope) => ['a.b.test/team/app:1', scope, true],
  ),
  ...[
    'a.b.test/team/app:2',
    'a.b.test/team/ap',
    'a.b.test/tea',
    'a.b.test/team/',
    'b.test',
    '*.a.b.test',
    'a.b.test:5000',
    'a.*.test',
    `a.b.test/team/app@${digest}`,
  ].map((scope) => ['a.b.test/team/app:1', scope, false]),
  [`a.b.test/app@${digest}`, `a.b.test/app@${digest}`, true],
  [`a.b.test/app@${digest}`, 'a.b.test/app:1', false],
  ['a.b.test:5000/app:1', 'a.b.test:5000', true],
  ['a.b.test:5000/app:1', 'a.b.test', false],
  ['a.b.test:5000/app:1', '*.b.test', true],
  ['a.b.test:5000/app:1', '*.b.test:5000', false],
  ['app:1', 'docker.io/library/app', true],
  ['app:1', 'docker.io/app', false],
  ['app:1', 'app', false],
];

const ANYTHING = [{ type: 'insecureAcceptAnything' }];
/** The mistake is in a scope that the image does not have, so a reader that passed over it would accept the image. */
const elsewhere = (requirements, transport = 'docker', scope = 'other.test') =>
  JSON.stringify({ default: ANYTHING, transports: { [transport]: { [scope]: requirements } } });
const sigstore = (rest) => elsewhere([{ type: 'sigstoreSigned', ...rest }]);
const gpg = (rest) => elsewhere([{ type: 'signedBy', keyType: 'GPGKeys', keyPath: '/k', ...rest }]);
const fulcio = { caPath: '/c', oidcIssuer: 'https://i.test', subjectEmail: 'a@b.test' };

/** A file, and what our error says. */
export const BAD_POLICIES = [
  ['', /is not valid JSON/],
  ['[]', /it should be an object/],
  ['{}', /it lacks the key "default"/],
  ['{"default": []}', /default should be a list that is not empty/],
  ['{"default": [{"type": "insecureAcceptAnything"}]} /* note */', /is not valid JSON/],
  [
    '{"default": [{"type": "reject"}],\n"def\\u0061ult": [{"type": "insecureAcceptAnything"}]}',
    /has the key "default" twice, on line 2/,
  ],
  ['{"default": [{"type": "reject", "type": "insecureAcceptAnything"}]}', /has the key "type" twice/],
  [JSON.stringify({ default: ANYTHING, transport: {} }), /unknown key "transport"/],
  [elsewhere([]), /transports\["docker"\]\["other.test"\] should be a list/],
  [elsewhere([{}]), /\[0\] has no type/],
  [elsewhere([{ type: 'Reject' }]), /unknown type "Reject"/],
  [elsewhere([{ type: 'constructor' }]), /unknown type "constructor"/],
  [elsewhere([{ type: 'future' }], 'some-transport'), /unknown type "future"/],
  [elsewhere([{ type: 'insecureAcceptAnything', keyPath: '/k' }]), /unknown key "keyPath"/],
  [elsewhere(ANYTHING, 'oci', 'relative'), /should be an absolute path/],
  [elsewhere(ANYTHING, 'oci', '/'), /should be an absolute path/],
  [elsewhere(ANYTHING, 'oci-archive', '/a/../b'), /should be an absolute path/],
  [elsewhere(ANYTHING, 'docker-archive', '/a'), /only "" is allowed/],
  [elsewhere(ANYTHING, 'containers-storage', 'a.test'), /should begin with \[ROOT\]/],
  [gpg({ keyType: undefined }), /lacks the key "keyType"/],
  [gpg({ keyType: 'other' }), /keyType should be "GPGKeys"/],
  [gpg({ keyData: 'AAAA' }), /should have exactly one of keyPath, keyData, keyPaths/],
  [gpg({ signedIdentity: { type: 'matchAnything' } }), /unknown type "matchAnything"/],
  [gpg({ signedIdentity: { type: 'exactReference', dockerReference: 'a.test/app' } }), /a tag or a digest/],
  [gpg({ signedIdentity: { type: 'exactRepository' } }), /lacks the key "dockerRepository"/],
  [
    gpg({ signedIdentity: { type: 'remapIdentity', prefix: 'a.test/b:1', signedPrefix: 'c.test' } }),
    /prefix should be/,
  ],
  [sigstore({}), /exactly one of keyPath/],
  [sigstore({ keyPaths: [] }), /keyPaths should be a list that is not empty/],
  [sigstore({ keyData: 'not base64!' }), /keyData should be in base64/],
  [sigstore({ keyPath: '/k', rekorPublicKey: '/r' }), /unknown key "rekorPublicKey"/],
  [sigstore({ keyPath: '/k', fulcio, rekorPublicKeyPath: '/r' }), /exactly one of keyPath/],
  [sigstore({ fulcio }), /exactly one of rekorPublicKeyPath/],
  [sigstore({ fulcio: { ...fulcio, subjectEmail: '' }, rekorPublicKeyPath: '/r' }), /subjectEmail should be text/],
  [
    sigstore({ fulcio: { ...fulcio, subjectEmail: undefined }, rekorPublicKeyPath: '/r' }),
    /exactly one of subjectEmail/,
  ],
  [sigstore({ fulcio: { ...fulcio, oidcIssuer: undefined }, rekorPublicKeyPath: '/r' }), /lacks the key "oidcIssuer"/],
  [sigstore({ fulcio, trustedRootPath: '/t' }), /should have none of caPath/],
  [sigstore({ pki: { caRootsPath: '/c' } }), /at least one of subjectEmail/],
];
