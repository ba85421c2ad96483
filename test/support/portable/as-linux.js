// Import this first, and the test file gets the portable executor.
process.env.OVERMOUNT_EXECUTOR = 'portable';
