import { crashTests } from './support/crash-tests.js';

crashTests('devmapper');
