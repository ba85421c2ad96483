import nacl from 'tweetnacl';

/** XSalsa20 and Poly1305, which node:crypto lacks. Null if the key is wrong. */
export const openSecretBox = (box: Uint8Array, nonce: Uint8Array, key: Uint8Array): Uint8Array | null =>
  nacl.secretbox.open(box, nonce, key);
