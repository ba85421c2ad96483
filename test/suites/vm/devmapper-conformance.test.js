import { CONFORMANCE, runSuites } from './support/suites.js';

runSuites('devmapper', CONFORMANCE, { filesystem: 'ext4' });
