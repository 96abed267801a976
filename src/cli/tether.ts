// Preloaded (`node --import`) into a child process that must not outlive its parent. The system closes the
// channel between them however the parent ends, SIGKILL included.
if (!process.connected) process.exit(1);
process.once('disconnect', () => process.exit(1));
process.channel?.unref();
