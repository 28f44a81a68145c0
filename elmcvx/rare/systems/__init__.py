"""The family for a system whose many parts are close to linear."""
