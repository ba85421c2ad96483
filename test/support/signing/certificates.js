// Certificate chains and host names, with whether Go accepts them. test/suites/peers/ gives skopeo the same chains.
import { der, EMAIL, extension, NOW, newAuthority, newSigner, oid, sequence } from './authority.js';
import { newKey } from './sigstore.js';

const email = (text) => der(0x81, text);
const dns = (text) => der(0x82, text);
const uri = (text) => der(0x86, text);
const ip = (...bytes) => der(0x87, Buffer.from(bytes));
const directoryName = der(0xa4, sequence());

const constraint =
  (tag) =>
  (base, critical = true) =>
    extension('2.5.29.30', sequence(der(tag, sequence(base))), critical);
const [permits, excludes] = [constraint(0xa0), constraint(0xa1)];
const policy = (id) => extension('2.5.29.32', sequence(sequence(oid(id))), true);
const REQUIRES_POLICY = extension('2.5.29.36', sequence(der(0x80, Buffer.of(0))), true);
const CRL = extension('2.5.29.31', sequence(sequence(der(0xa0, der(0xa0, uri('http://crl.test/'))))), true);

/** Returns rows of a label, a root, a signer for `EMAIL`, and the reason for its refusal if it is refused. */
export function certificateChains() {
  const root = newAuthority();
  const signer = (parent, options) => newSigner(parent, { to: NOW + 600, ...options });
  const under = (more, options) => [root, signer(newAuthority(root, { more }), options)];
  const rooted = (options) => {
    const own = newAuthority(undefined, options);
    return [own, signer(own)];
  };
  const RULED_OUT = 'name constraints rule out';
  const TEN = ip(10, 0, 0, 0, 255, 0, 0, 0);
  return [
    ['permitted domain', ...under([permits(email('EXAMPLE.test'))])],
    ['permitted mailbox', ...under([permits(email(EMAIL))])],
    ['permitted subdomains', ...under([permits(email('.test'))])],
    ['other domain', ...under([permits(email('ample.test'))]), RULED_OUT],
    ['other domain, not critical', ...under([permits(email('other.test'), false)]), RULED_OUT],
    ['other mailbox', ...under([permits(email('bo@example.test'))]), RULED_OUT],
    ['only subdomains', ...under([permits(email('.example.test'))]), RULED_OUT],
    ['excluded domain', ...under([excludes(email('example.test'))]), RULED_OUT],
    ['excluded by the root', ...rooted({ more: [excludes(email('example.test'))] }), RULED_OUT],
    ['constraint on another type of name', ...under([permits(dns('other.test'))])],
    ['permitted host', ...under([permits(dns('example.test'))], { host: 'ci.example.test' })],
    ['other host', ...under([permits(dns('example.test'))], { host: 'ciexample.test' }), RULED_OUT],
    ['permitted URI', ...under([permits(uri('ci.test'))], { names: [uri('https://ci.test:8/a')] })],
    ['other URI', ...under([permits(uri('ci.test'))], { names: [uri('https://ci.test@a.test/')] }), RULED_OUT],
    ['URI without a host', ...under([excludes(uri('ci.test'))], { names: [uri('urn:a')] }), RULED_OUT],
    ['permitted address', ...under([permits(TEN)], { names: [ip(10, 1, 2, 3)] })],
    ['other address', ...under([permits(TEN)], { names: [ip(11, 1, 2, 3)] }), RULED_OUT],
    ['directory name', ...under([permits(directoryName)]), 'not supported'],
    ['directory name, not critical', ...under([permits(directoryName, false)])],
    ['critical policy', ...under([policy('1.2.3')], { more: [policy('1.2.4')] })],
    ['required policy', ...under([policy('1.2.3'), REQUIRES_POLICY], { more: [policy('1.2.3')] })],
    ['any policy', ...under([policy('2.5.29.32.0'), REQUIRES_POLICY], { more: [policy('1.2.3')] })],
    ['missing policy', ...under([policy('1.2.3'), REQUIRES_POLICY], { more: [policy('1.2.4')] }), 'certificate policy'],
    ['critical CRL address', ...under([], { more: [CRL] })],
    ['unknown critical extension', ...under([extension('1.2.3.4', 'x', true)]), 'extension 1.2.3.4'],
    ['repeated extension', ...under([], { more: Array(2).fill(extension('1.2.3.4', 'x')) }), 'twice'],
    [
      'weak intermediate',
      root,
      signer(newAuthority(root, { key: newKey('ec', { namedCurve: 'secp112r1' }) })),
      'is weak',
    ],
    ['version 1 root', ...rooted({ isVersion1: true })],
    ['version 1 intermediate', root, signer(newAuthority(root, { isVersion1: true })), 'does not come from'],
    [
      'twelve intermediates',
      root,
      signer(
        Array(12)
          .fill()
          .reduce((parent) => newAuthority(parent), root),
      ),
    ],
  ];
}

/** A certificate's name, a `subjectHostname`, and whether they match. */
export const HOSTNAMES = [
  [dns('ci.example.test'), 'CI.Example.test', true],
  [dns('ci.example.test'), 'ci.example.test.', true],
  [dns('ci.example.test'), '.example.test', false],
  [dns('ci.example.test'), '.ci.example.test', false],
  [dns('ci.example.test'), '*.example.test', false],
  [dns('ci.example.test.'), 'ci.example.test', false],
  [dns('*.example.test'), 'ci.example.test', true],
  [dns('*.example.test'), 'c_i.example.test', true],
  [dns('*.example.test'), '*.example.test', true],
  [dns('*.example.test'), '.example.test', false],
  [dns('*.example.test'), 'example.test', false],
  [dns('*.example.test'), 'a.ci.example.test', false],
  [dns('c*.example.test'), 'ci.example.test', false],
  [dns('*.test'), 'example.test', true],
  [dns('*'), 'example', false],
  [dns('k.test'), '\u212a.test', false],
  [dns('10.0.0.1'), '10.0.0.1', false],
  [ip(10, 0, 0, 1), '10.0.0.1', true],
  [ip(10, 0, 0, 1), '10.0.0.2', false],
  [ip(...Array(15).fill(0), 1), '[::1]', true],
];
