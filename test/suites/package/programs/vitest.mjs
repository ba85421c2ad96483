import * as main from 'overmount';
import * as archive from 'overmount/archive';
import * as sys from 'overmount/sys';
import * as testing from 'overmount/testing';
import { test } from 'vitest';
import { casesOf } from './cases.cjs';

for (const [name, body] of casesOf({ main, archive, sys, testing })) test(name, body, 600_000);
