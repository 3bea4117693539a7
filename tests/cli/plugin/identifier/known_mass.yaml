_target_: user_parts.KnownMass
mass: 1.0
